"""Runs the console: a link to the broker, and a web server on a thread."""

import socket
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager
from ipaddress import ip_address
from pathlib import Path

import structlog
import uvicorn

from gridmend.console.desk import Desk
from gridmend.console.history import History
from gridmend.console.tokens import PersonalTokens, SharedToken, new_token
from gridmend.console.watch import Watch
from gridmend.console.web import Console, DemoHooks
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.service.broker import Broker
from gridmend.service.link import Link

MOST_CONNECTIONS = 200
STOP_TIMEOUT_S = 2

log = structlog.get_logger()


@contextmanager
def serving(
    network: Network,
    broker: Broker,
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    token: str | None = None,
    operators: Path | None = None,
    history: Path | None = None,
    host_names: Collection[str] = (),
    strike: Callable[[str], None] | None = None,
    repair: Callable[[], None] | None = None,
) -> Iterator[str]:
    """Serve the console, and yield its address. With no `token` or `operators`, the address carries a new token.

    Port 0 takes a free one. `strike` and `repair` are for the demo: they add its click-to-fault controls.
    """
    if token is not None and operators:
        raise InputError("a shared token would let anyone act under any name. Give it or --operators, not both.")
    secret = new_token() if token is None else token
    tokens = PersonalTokens(operators) if operators else SharedToken(secret)
    watch = Watch(network.name, stored := History(history))
    link = Link(
        broker,
        "console",
        subscriptions=watch.subscriptions,
        on_message=lambda message: watch.receive(message, time.time()),
        on_up=lambda: watch.set_connected(True),
        on_down=lambda _: watch.set_connected(False),
    )
    console = Console(network, watch, Desk(network.name, watch, link), tokens, DemoHooks(strike, repair))
    server = uvicorn.Server(
        uvicorn.Config(
            console.app([host, *host_names]),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            limit_concurrency=MOST_CONNECTIONS,
            timeout_graceful_shutdown=STOP_TIMEOUT_S,
        )
    )
    with closing(stored), _listen(host, port) as listener, link:
        thread = threading.Thread(target=server.run, args=([listener],), name="console", daemon=True)
        url = _url(listener)
        thread.start()
        try:
            # A browser keeps the fragment to itself, so the token reaches no log of requests.
            yield url if token or operators else f"{url}#token={secret}"
        finally:
            server.should_exit = True
            thread.join(2 * STOP_TIMEOUT_S)


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(f"the console cannot listen on {host}:{port}: {error}.") from error
    if not ip_address(listener.getsockname()[0]).is_loopback:
        log.warning("console_exposed", host=host, risk="viewing needs no token, and HTTP is plain: use a TLS proxy")
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    address = ip_address(host)
    shown = "localhost" if address.is_unspecified else f"[{host}]" if address.version == 6 else host
    return f"http://{shown}:{port}/"
