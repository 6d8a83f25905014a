"""Decodes text files and file names as people and their tools save them."""

import codecs
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from gridmend.grid.errors import InputError, suggestion

MAX_FILE_BYTES = 512 * 2**20
CODE_PAGE = "Windows-1252"

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
# Windows reads the five bytes that its code page leaves undefined as Latin-1 does; Python's codec refuses them.
_CODE_PAGE_CHARACTERS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u2018\u2019\u2212\u00a0\u202f", "\"\"''-  ", "\u200b")


class Decoded(NamedTuple):
    text: str  # every line ends in "\n" alone
    guessed: bool  # not Unicode, so letters outside ASCII were read as CODE_PAGE and may be wrong


def decode(data: bytes, source: object) -> Decoded:
    """The text in `data`, without byte-order marks. `source` names it in errors."""
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(marked or "UTF-8")
    except UnicodeDecodeError as error:
        if marked:
            line = data[: error.start].decode(marked, "replace").count("\n") + 1
            raise InputError(f"{source}, line {line}: not valid {marked}. Save the file again as UTF-8.") from error
        text, guessed = "".join(map(_decode_line, data.splitlines(keepends=True))), True
    # Files joined with `copy` or `cat` have marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{source}: this is not a text file. Save it as plain text in UTF-8.")
    return Decoded(text, guessed)


def _decode_line(line: bytes) -> str:
    """Line by line, since one pasted comment does not make the rest of a file any less UTF-8."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1").translate(_CODE_PAGE_CHARACTERS)


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly-ASCII UTF-16 has a zero in every second byte, which no other text has."""
    head = data[:512]
    for encoding, high, low in (("UTF-16-LE", head[1::2], head[::2]), ("UTF-16-BE", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = bytearray()
            while len(data) <= MAX_FILE_BYTES and (chunk := file.read(2**20)):  # a pipe has no size to ask for
                data += chunk
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file.{suggestion(path.name, _names_in(path.parent))}") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than {MAX_FILE_BYTES // 2**20} MB, which is the most that is read.")
    return bytes(data)


def read_text(path: Path) -> str:
    """A user's text file, in whatever encoding and line ends it was saved."""
    return decode(read_bytes(path), path).text


def find_file(folder: Path, written: str) -> Path:
    """The file that Windows would open: either kind of slash separates folders, and letter case does not count."""
    if _exists(exact := folder / written):
        return exact
    windows = PureWindowsPath(written)
    if windows.drive:
        raise InputError(f"{written} is a path on another machine. Write it relative to the file that names it.")
    found = Path("/") if windows.root else folder
    for part in windows.parts[1:] if windows.root else windows.parts:
        found = found / part if _exists(found / part) else _entry_in_any_case(found, part, written)
    return found


def _entry_in_any_case(folder: Path, part: str, written: str) -> Path:
    names = _names_in(folder)
    matches = [name for name in names if name.casefold() == part.casefold()]
    if len(matches) > 1:
        raise InputError(f"{written} could be {' or '.join(matches)} in {folder}. Spell it as the one that is meant.")
    if not matches:
        raise InputError(f"{written} was not found: {folder} has no {part!r}.{suggestion(part, names)}")
    return folder / matches[0]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):  # a name that is too long, or a folder that may not be searched
        return False


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except OSError:
        return []


def plain_punctuation(text: str) -> str:
    """Undoes what word processors and mail programs make of quotes, minus signs and spaces."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def printable(text: str) -> str:
    """Text from a user's file, with whatever would steer a terminal spelled out."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)
