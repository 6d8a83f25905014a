"""`gridmend run`."""

from pathlib import Path
from typing import Annotated

import structlog
import typer

from gridmend.cli.broker_options import option, takes_broker
from gridmend.files.errors import InputError
from gridmend.service.broker import Broker
from gridmend.service.lifecycle import run_agent
from gridmend.service.logs import LogFormat, LogLevel, configure_logs
from gridmend.service.probes import Address


@takes_broker
def run(
    site: Annotated[Path, typer.Argument(metavar="SITE", envvar="GRIDMEND_SITE", help="The site file.")],
    broker: Broker,
    state_dir: Annotated[Path, option("--state-dir", "Where the journal is kept. It is made if missing.", "DIR")],
    journal_mb: Annotated[int, option("--journal-mb", "The size that the journal keeps within.", "MB", min=1)] = 100,
    http: Annotated[str | None, option("--http", "Serve /livez, /readyz and /metrics here.", "[HOST:]PORT")] = None,
    log_format: Annotated[LogFormat, option("--log-format", "How logs are written to standard error.")] = "json",
    log_level: Annotated[LogLevel, option("--log-level", "The least that is logged.")] = "info",
) -> None:
    """Run the agent for a site until SIGTERM or Ctrl-C."""
    configure_logs(log_format, log_level)
    address = Address.parse(http) if http else None
    try:
        run_agent(site, broker, state_dir, journal_bytes=journal_mb * 2**20, http=address)
    except InputError:
        raise
    except Exception:
        structlog.get_logger().exception("agent_failed")
        raise typer.Exit(1) from None
