"""Why each dark zone must stay dark, or may be energised (rules 4, 7, 8 and 11). Nothing here changes anything."""
