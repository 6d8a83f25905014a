"""Who may act at the console: whoever has the shared token, or each operator with a token of their own."""

import hashlib
import re
import secrets
from pathlib import Path

import structlog
import tomli_w

from gridmend.files.errors import InputError
from gridmend.files.text import read_text
from gridmend.files.toml_text import parse
from gridmend.messages.base import MAX_NAME_CHARS

TOKEN_FORM = re.compile(r"[!-~]{16,}")  # it travels in a header, and must be too long to guess
_DIGEST_FORM = re.compile(r"sha256:[0-9a-f]{64}")

log = structlog.get_logger()


class UnknownToken(Exception):
    """Nobody has this token."""


def new_token() -> str:
    return secrets.token_urlsafe(18)


def _digest(token: str) -> str:
    """A token is long and random, so a quick hash keeps it as well as a slow one."""
    return f"sha256:{hashlib.sha256(token.encode()).hexdigest()}"


class SharedToken:
    is_personal = False

    def __init__(self, token: str) -> None:
        if not TOKEN_FORM.fullmatch(token):
            raise InputError("the console's token must have at least 16 characters, all ASCII and none a space.")
        self._digest = _digest(token)

    def owner_of(self, token: str) -> str | None:
        """None, as the token says nothing of who holds it."""
        if not secrets.compare_digest(_digest(token), self._digest):
            raise UnknownToken
        return None


class PersonalTokens:
    """The file is read at each request, so a token that is added or removed counts at once."""

    is_personal = True

    def __init__(self, path: Path) -> None:
        self._path = path
        if not read_operators(path):
            raise InputError(f"{path}: it names no operator. Add one with `gridmend token NAME --operators {path}`.")

    def owner_of(self, token: str) -> str | None:
        try:
            operators = read_operators(self._path)
        except InputError as error:
            log.error("operators_unreadable", cause=str(error))
            raise UnknownToken from error
        offered = _digest(token)
        for name, digest in operators.items():
            if secrets.compare_digest(offered, digest):
                return name
        raise UnknownToken


Tokens = SharedToken | PersonalTokens


def read_operators(path: Path) -> dict[str, str]:
    """Each operator's name, with the digest of their token."""
    operators: dict[str, str] = {}
    for name, digest in parse(read_text(path), path).items():
        if not (isinstance(digest, str) and _DIGEST_FORM.fullmatch(digest := digest.strip().lower())):
            raise InputError(f"{path}: the entry of {name!r} is no token's digest. Make one with `gridmend token`.")
        if digest in operators.values():
            raise InputError(f"{path}: {name!r} has the same token as another operator. Give each their own.")
        operators[_checked(name)] = digest
    return operators


def issue_token(path: Path, name: str) -> str:
    """It takes the place of any that this operator had."""
    token, operators = new_token(), read_operators(path) if path.exists() else {}
    _write(path, operators | {_checked(name): _digest(token)})
    return token


def revoke_token(path: Path, name: str) -> None:
    operators = read_operators(path)
    if operators.pop(_checked(name), None) is None:
        raise InputError(f"{path} has no operator {name!r}. It has {', '.join(operators) or 'none'}.")
    _write(path, operators)


def _checked(name: str) -> str:
    if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME_CHARS):
        raise InputError(f"{name!r} cannot be an operator's name: give 1 to {MAX_NAME_CHARS} characters on one line.")
    return name.strip()


def _write(path: Path, operators: dict[str, str]) -> None:
    """All at once, as a console may be reading it."""
    draft = path.with_name(f"{path.name}.new")
    try:
        draft.write_text(f"# Written by `gridmend token`.\n{tomli_w.dumps(operators)}", encoding="utf-8")
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error
