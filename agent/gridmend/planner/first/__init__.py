"""The first plan, which needs no solver: reclose, then give each dark section its best tie, whole or cut back."""
