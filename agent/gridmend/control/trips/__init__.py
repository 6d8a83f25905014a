"""One record for each opening or reclose sequence, with its evidence and its loading (rule 9)."""
