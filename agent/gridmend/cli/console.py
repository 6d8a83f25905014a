"""`gridmend console`, and `gridmend token` for its operators."""

import os
import signal
import threading
from pathlib import Path
from typing import Annotated

import typer

from gridmend.cli.broker_options import option, takes_broker
from gridmend.console import require_extra
from gridmend.console.history import default_history
from gridmend.console.tokens import issue_token, revoke_token
from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.files.text import read_text
from gridmend.service.broker import Broker
from gridmend.service.probes import Address


@takes_broker
def console(
    site: Annotated[Path, typer.Argument(metavar="SITE", envvar="GRIDMEND_SITE", help="The agent's site file.")],
    broker: Broker,
    listen: Annotated[str, option("--listen", "Where to serve the page.", "[HOST:]PORT")] = "127.0.0.1:8080",
    token_file: Annotated[
        Path | None,
        option("--token-file", "A file that holds the token needed to act; or set GRIDMEND_TOKEN.", "FILE"),
    ] = None,
    operators: Annotated[
        Path | None, option("--operators", "Each operator's own token, as `token` keeps them.", "FILE")
    ] = None,
    history: Annotated[Path | None, option("--history", "Where events and acknowledgements are kept.", "FILE")] = None,
    allow_host: Annotated[
        list[str] | None, option("--allow-host", "A host name by which browsers reach it. Repeatable.", "NAME")
    ] = None,
) -> None:
    """Serve the operators' web console.

    It prints its address. If no token is given it makes one up, and the address carries it.
    """
    require_extra()
    from gridmend.console.server import serving

    try:
        address = Address.parse(listen)
    except InputError:
        raise InputError(f"--listen must be HOST:PORT or a port number, not {listen!r}.") from None
    token = read_text(token_file).strip() if token_file else os.environ.get("GRIDMEND_TOKEN") or None
    network, _ = load_site(site)
    stop = threading.Event()
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, lambda *_: stop.set())
    with serving(
        network,
        broker,
        host=address.host,
        port=address.port,
        token=token,
        operators=operators,
        history=history or default_history(network.name),
        host_names=allow_host or (),
    ) as url:
        print(url, flush=True)
        stop.wait()


def token(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The operator, as the journal is to name them.")],
    operators: Annotated[Path, option("--operators", "The file of tokens' digests. It is made if missing.", "FILE")],
    revoke: Annotated[bool, typer.Option("--revoke", help="Take this operator's token away.")] = False,
) -> None:
    """Give an operator a token of their own for the console.

    It is printed once, and takes the place of any that they had.
    """
    if revoke:
        revoke_token(operators, name)
    else:
        print(issue_token(operators, name))
