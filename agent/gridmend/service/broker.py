"""Where a broker is, and how to log in to it."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self
from urllib.parse import unquote, urlsplit

from gridmend.files.errors import InputError

MqttVersion = Literal["auto", "5", "3.1.1"]
DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    mqtt_version: MqttVersion = "auto"

    @classmethod
    def from_url(
        cls,
        url: str,
        *,
        username: str | None = None,
        password: str | None = None,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
        mqtt_version: MqttVersion = "auto",
    ) -> Self:
        """The broker at `mqtt[s]://[USER@]HOST[:PORT]`."""
        scheme, url_user, host, port = _split(url)
        username = username or url_user
        if password is not None and not username:
            raise InputError("a broker password needs a user name: give --username.")
        if scheme == "mqtt" and (ca_file or cert_file or key_file):
            raise InputError("certificates were given, but the broker's address starts with mqtt://. Use mqtts://.")
        tls = _tls_context(ca_file, cert_file, key_file) if scheme == "mqtts" else None
        return cls(host, port, tls, username, password, mqtt_version)

    @property
    def url(self) -> str:
        """The address, without credentials, so it is safe to log."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def _split(url: str) -> tuple[str, str | None, str, int]:
    # The address is never echoed: a mistyped one may hold a password.
    malformed = InputError("the broker's address must look like mqtt://HOST:PORT or mqtts://HOST:PORT.")
    try:
        parts = urlsplit(url.strip())
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise malformed from None
    if parts.password is not None:
        raise InputError(
            "the broker's address holds a password, which other users can read in the process list. "
            "Give it with --password-file or GRIDMEND_PASSWORD."
        )
    if parts.scheme not in DEFAULT_PORTS or not parts.hostname or parts.path.strip("/") or parts.query or port == 0:
        raise malformed
    return parts.scheme, unquote(parts.username or "") or None, parts.hostname, port or DEFAULT_PORTS[parts.scheme]


def _tls_context(ca_file: Path | None, cert_file: Path | None, key_file: Path | None) -> ssl.SSLContext:
    """A context that verifies the broker's certificate and name. There is no way to turn that off."""
    if key_file and not cert_file:
        raise InputError("--key-file needs --cert-file.")
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot read CA certificates from {ca_file}: {error.strerror or error}") from error
    if cert_file:
        key = key_file or cert_file

        def refuse_passphrase() -> str:  # else OpenSSL would prompt, and a service would hang
            raise InputError(f"the key in {key} is encrypted. Decrypt it, and protect it by its file permissions.")

        try:
            context.load_cert_chain(cert_file, key_file, refuse_passphrase)
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot use the certificate {cert_file} with the key in {key}: {cause}") from error
    return context
