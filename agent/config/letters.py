"""Cyrillic letters that look like Latin ones, as they slip in when the keyboard's layout is switched too late."""

import re

_TO_LATIN = str.maketrans("аеорсухкАВЕКМНОРСТУХ", "aeopcyxkABEKMHOPCTYX")


def latin(word: str) -> str:
    """Only a word that has Latin letters, and no others but look-alikes, is changed."""
    changed = word.translate(_TO_LATIN)
    return changed if changed.isascii() and re.search("[A-Za-z]", word) else word
