"""The `gridmend` command. Each command's module imports its heavy libraries only when it runs."""

import sys

import typer

from gridmend.grid.errors import InputError

BAD_INPUT = 2

app = typer.Typer(
    help="Restore service on faulted distribution feeders.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main() -> None:
    try:
        app(prog_name="gridmend")
    except InputError as error:
        print(f"gridmend: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
