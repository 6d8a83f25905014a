"""The `gridmend` command."""

import io
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from gridmend.files.errors import InputError
from gridmend.files.text import printable

BAD_INPUT = 2

# Command -> its module in this package. Only the module that is asked for is imported, so start-up stays quick.
COMMANDS = {
    "demo": "demo",
    "init": "init",
    "check": "check",
    "plan": "plan",
    "study": "study",
    "run": "run",
    "simulate": "simulate",
    "replay": "replay",
    "console": "console",
    "token": "console",
    "journal": "journal",
    "status": "operator",
    "approve": "operator",
    "abort": "operator",
    "pause": "operator",
    "resume": "operator",
    "release": "operator",
    "record": "operator",
    "locate": "operator",
    "withdraw": "operator",
    "clear": "operator",
    "tag": "operator",
    "untag": "operator",
    "set-mode": "operator",
    "return-to-normal": "operator",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gridmend {version('gridmend')}")
        raise typer.Exit


def _options(
    _version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Restore service on faulted distribution feeders."""


def build_app(wanted: str | None = None) -> typer.Typer:
    """The command line with only the command `wanted`, or with all if there is no such command."""
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in [wanted] if wanted in COMMANDS else COMMANDS:
        module = import_module(f"gridmend.cli.{COMMANDS[command]}")
        app.command(command)(getattr(module, command.replace("-", "_")))
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot spell must not end the output
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="gridmend")
    except InputError as error:
        print("gridmend:", "\n".join(map(printable, str(error).split("\n"))), file=sys.stderr)
        sys.exit(BAD_INPUT)
