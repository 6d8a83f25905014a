"""The utility's own names for devices. Messages keep the model's names, and what people read shows these."""

import re
from collections.abc import Mapping

MAX_NAME_CHARS = 64
_ELEMENT = re.compile(r"""(?<![\w.])[a-z]+\.[^\s,;:()`"'\\]*[^\s,;:()`"'\\.?]""")

Names = Mapping[str, str]  # by the model's name


def short_name(element: str) -> str:
    """Without its OpenDSS class."""
    return element.partition(".")[2] or element


def renamed(text: str, names: Names) -> str:
    """The text, with the utility's name for each device that has one."""
    return _ELEMENT.sub(lambda found: names.get(found[0], found[0]), text) if names else text


def mentioned(text: str, names: Names) -> dict[str, str]:
    """The part of `names` that the text needs."""
    return {element: names[element] for element in sorted(names.keys() & _ELEMENT.findall(text))}
