"""Users' files as they save them: encodings, spellings of dates and numbers, and lists of problems."""
