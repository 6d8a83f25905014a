"""What every message has."""

import re
from datetime import UTC, datetime
from typing import Annotated, ClassVar

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

MAX_NAME_CHARS = 256
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d")


def _written_as_a_date(value: object) -> object:
    """Pydantic would read a bare number as an epoch time, and guess its unit."""
    if isinstance(value, datetime) or (isinstance(value, str) and _DATE_AND_TIME.match(value)):
        return value
    raise ValueError("must be an RFC 3339 time such as 2026-03-01T12:00:00Z")


def _fold(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


AnyCase = BeforeValidator(_fold)
Timestamp = Annotated[AwareDatetime, BeforeValidator(_written_as_a_date)]
Identifier = Annotated[str, Field(min_length=1, max_length=MAX_NAME_CHARS)]
DeviceName = Annotated[Identifier, AfterValidator(_fold)]


def timestamp(epoch_s: float) -> datetime:
    return datetime.fromtimestamp(epoch_s, UTC)


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, use_attribute_docstrings=True
    )

    topic: ClassVar[str]  # the first topic level under the site's root
    retain: ClassVar[bool] = False  # whether its sender normally has the broker retain it

    ts: Timestamp
    """When it happened, in RFC 3339."""
    id: Annotated[str, Field(max_length=MAX_NAME_CHARS)] | None = None
    """Tells a repeat from a new message with the same `ts`."""

    @property
    def ts_s(self) -> float:
        return self.ts.timestamp()
