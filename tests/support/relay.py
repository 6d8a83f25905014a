"""A TCP relay to a broker on loopback, which can hold back all that passes, as a failed network does."""

import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, port):
        self._port, self._server, self._sockets = port, socket.create_server(("127.0.0.1", 0)), []
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self._passes = threading.Event()
        self._passes.set()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        for sock in [self._server, *self._sockets]:
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()
        self.mend()

    def cut(self):
        self._passes.clear()

    def mend(self):
        """What was held back arrives now, late."""
        self._passes.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                pair = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                self._sockets += pair
                for source, sink in (pair, pair[::-1]):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=(source, sink), daemon=True).start()

    def _pump(self, source, sink):
        with suppress(OSError):
            while (data := source.recv(65536)) and self._passes.wait():
                sink.sendall(data)
        self._passes.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
