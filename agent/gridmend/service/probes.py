"""Tells supervisors how the agent is: over HTTP, and on systemd's notification socket."""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple, Protocol
from urllib.parse import urlsplit

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from gridmend.files.errors import InputError

MAX_CLIENTS = 16
CLIENT_TIMEOUT_S = 5.0


class Health(Protocol):
    """Both may be called from any thread, and return nothing when all is well."""

    def why_dead(self) -> list[str]: ...

    def why_unready(self) -> list[str]: ...


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """HOST:PORT, or a port alone for loopback."""
        with suppress(ValueError):
            parts = urlsplit("//" + (text if ":" in text else f":{text}"))
            if parts.port and not parts.path:
                return cls(parts.hostname or "127.0.0.1", parts.port)
        raise InputError(f"--http must be HOST:PORT or a port number, not {text!r}.")


class _Server(ThreadingHTTPServer):
    def __init__(self, address: Address, health: Health, registry: CollectorRegistry) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self.health, self.registry = health, registry
        self._places = threading.Semaphore(MAX_CLIENTS)
        super().__init__(address, _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # a client that hangs up is not worth a traceback
                self.finish_request(request, client_address)
        finally:
            self.shutdown_request(request)
            self._places.release()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = CLIENT_TIMEOUT_S

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        checks = {"/livez": self.server.health.why_dead, "/readyz": self.server.health.why_unready}
        if path in checks:
            problems = checks[path]()
            status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
            self._reply(status, "application/json", json.dumps({"ok": not problems, "problems": problems}).encode())
        elif path == "/metrics":
            self._reply(HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(self.server.registry))
        else:
            self._reply(HTTPStatus.NOT_FOUND, "text/plain", b"There are /livez, /readyz and /metrics.\n")

    def _reply(self, status: HTTPStatus, content_type: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """Probes come every few seconds, and would drown the log."""


@contextmanager
def serving_probes(address: Address, health: Health, registry: CollectorRegistry) -> Iterator[None]:
    try:
        server = _Server(address, health, registry)
    except OSError as error:
        raise InputError(f"cannot listen on {address.host}:{address.port}: {error.strerror}.") from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="probes", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class Systemd:
    """The sd_notify protocol. Without NOTIFY_SOCKET it does nothing."""

    def __init__(self) -> None:
        path = os.environ.get("NOTIFY_SOCKET", "")
        self._path = "\0" + path[1:] if path.startswith("@") else path
        self._fed_s = 0.0

    def notify(self, line: str) -> None:
        if self._path:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                sock.setblocking(False)
                sock.sendto(line.encode(), self._path)

    def feed_watchdog(self, health: Health) -> None:
        """At most twice a second, and only while the agent is live."""
        if self._path and time.monotonic() - self._fed_s >= 0.5 and not health.why_dead():
            self._fed_s = time.monotonic()
            problems = health.why_unready()
            self.notify(f"WATCHDOG=1\nSTATUS={' '.join('; '.join(problems).split()) or 'ready'}")
