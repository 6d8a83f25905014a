"""Logs go to standard error: one JSON object a line, or plain text for a person."""

import logging
import sys
from contextlib import suppress
from typing import Literal

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

LogFormat = Literal["json", "text"]
LogLevel = Literal["debug", "info", "warning", "error"]


class _StandardError:
    """A log that cannot be written, on a full disk say, must not take the agent down with it."""

    def write(self, line: str) -> None:
        with suppress(OSError, ValueError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    debug = info = warning = error = write


class _FromLibraries(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning("library_warning", source=record.name, text=record.getMessage())


def _as_text(_logger: WrappedLogger, _method: str, fields: EventDict) -> str:
    """Values are quoted, so that text from the field cannot forge a line or steer the terminal."""
    head = f"{fields.pop('ts')} {fields.pop('level'):<7} {fields.pop('event')}"
    trace = fields.pop("exception", None)
    line = " ".join([head, *(f"{key}={value!r}" for key, value in fields.items())])
    return f"{line}\n{trace}" if trace else line


def configure_logs(log_format: LogFormat = "json", level: LogLevel = "info") -> None:
    renderer: Processor = structlog.processors.JSONRenderer() if log_format == "json" else _as_text
    logging.basicConfig(handlers=[_FromLibraries(logging.WARNING)])
    logging.captureWarnings(True)
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True, key="ts"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: _StandardError(),
    )
