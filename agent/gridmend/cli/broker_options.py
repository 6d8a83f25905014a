"""The options that every command on the bus takes."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import structlog
import typer

from gridmend.files.errors import InputError
from gridmend.files.text import read_text
from gridmend.service.broker import Broker, MqttVersion
from gridmend.service.logs import configure_logs


def option(name: str, meaning: str, metavar: str | None = None, **settings: Any) -> Any:
    """An option that may also come from the environment: `--state-dir` from GRIDMEND_STATE_DIR."""
    variable = "GRIDMEND_" + name.removeprefix("--").replace("-", "_").upper()
    return typer.Option(name, envvar=variable, help=meaning, metavar=metavar, **settings)


def _broker_from_options(
    *,
    url: Annotated[str | None, option("--broker", "The broker: mqtt[s]://HOST:PORT.", "URL")] = None,
    username: Annotated[str | None, option("--username", "The user name at the broker.", "NAME")] = None,
    password_file: Annotated[
        Path | None, option("--password-file", "A file that holds the password; or set GRIDMEND_PASSWORD.", "FILE")
    ] = None,
    ca_file: Annotated[
        Path | None, option("--ca-file", "CA certificates to verify the broker by, in place of the system's.", "FILE")
    ] = None,
    cert_file: Annotated[Path | None, option("--cert-file", "The client certificate (PEM).", "FILE")] = None,
    key_file: Annotated[Path | None, option("--key-file", "The client certificate's key (PEM).", "FILE")] = None,
    mqtt_version: Annotated[MqttVersion, option("--mqtt-version", "auto tries 5, then 3.1.1.")] = "auto",
) -> Broker | None:
    if not url:
        return None
    password = _password_in(password_file) if password_file else os.environ.get("GRIDMEND_PASSWORD") or None
    return Broker.from_url(
        url,
        username=username,
        password=password,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
        mqtt_version=mqtt_version,
    )


def _password_in(path: Path) -> str:
    password = read_text(path).partition("\n")[0]
    if not password:
        raise InputError(f"{path}: the first line must hold the password, and it is empty.")
    return password


def takes_broker(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the broker options in place of its parameter `broker: Broker` (or `Broker | None = None`)."""
    own = dict(inspect.signature(command, eval_str=True).parameters)
    is_required = own.pop("broker").default is inspect.Parameter.empty
    shared = inspect.signature(_broker_from_options).parameters

    @functools.wraps(command)
    def with_broker(**arguments: Any) -> None:
        if not structlog.is_configured():
            configure_logs("text")  # the link logs, and structlog's own default is standard output
        options = {name: arguments.pop(name) for name in shared}
        # A command that has `--live` needs no broker without it, whatever the environment holds for other commands.
        broker = _broker_from_options(**options) if arguments.get("live", True) else None
        if broker is None and is_required:
            raise InputError("no broker was named. Give --broker mqtt://HOST:PORT or set GRIDMEND_BROKER.")
        command(broker=broker, **arguments)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own.values(), *shared.values())]
    with_broker.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_broker.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_broker
