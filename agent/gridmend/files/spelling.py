"""Times and numbers as people and their tools write them. What could mean two things is never guessed."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Literal

DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal["point", "comma"]

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?P<date>.+?)(?:t|_|,? (?:at )?|:)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>.*)"
)
_OFFSET = re.compile(r"(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)(?!\d)(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_NAMED_MONTH = (
    re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{3,})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3,})\.?[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<year>\d{4})[-/ ](?P<month>[a-z]{3,})[-/ ](?P<day>\d\d?)"),
)
_COUNT = re.compile(r"\d+(?:[.,]\d+)?")
_SPREADSHEET_DAY_0 = datetime(1899, 12, 30)  # noqa: DTZ001 - a spreadsheet's times are local
_SPREADSHEET_DAYS = (30_000, 80_000)  # 1982 to 2119
_EPOCH_S = (5e8, 5e9)  # 1985 to 2128, so that no count fits two units

_GROUPING = str.maketrans({"'": None, "\u2019": None, " ": None, "\u2212": "-"})
_NUMBER = {
    "point": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?(?:e[+-]?\d+)?"),
    "comma": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:e[+-]?\d+)?"),
}


@dataclass(frozen=True)
class Spelling:
    """What a file does not say about itself. The methods raise ValueError, with the cause and the cure."""

    zone: tzinfo = UTC  # of times that name none
    date_order: DateOrder | None = None
    decimal_mark: DecimalMark | None = None

    def instant(self, written: str) -> datetime:
        text = _tidy(written)
        if parts := _COMPACT.fullmatch(text):
            text = "{}-{}-{} {}:{}:{}{}".format(*parts.groups())
        if _COUNT.fullmatch(text):
            return self._counted(float(text.replace(",", ".")), written)
        if not (clock := _CLOCK.fullmatch(text)):
            raise ValueError(f"{written!r} is not a date with a time of day. Write it like 2026-01-15 18:02:11.250")
        try:
            local = datetime.combine(self._date(clock["date"]), _time_of_day(clock))
            return local.replace(tzinfo=_offset(clock["zone"])) if clock["zone"] else self._in_zone(local)
        except ValueError as error:
            raise ValueError(f"cannot read the time {written!r}: {error}") from None

    def number(self, written: str) -> float:
        readings = _readings(written)
        if self.decimal_mark:
            readings = {mark: value for mark, value in readings.items() if mark == self.decimal_mark}
        if len(values := sorted(set(readings.values()))) > 1:
            raise ValueError(f"{written!r} could be {values[0]:g} or {values[1]:g}. Give --decimal-mark point or comma")
        if not values:
            raise ValueError(
                f"{written!r} is not a number" + (f" with a decimal {self.decimal_mark}" * bool(self.decimal_mark))
            )
        return values[0]

    def _date(self, text: str) -> date:
        if parts := _YEAR_FIRST.fullmatch(text):
            return date(*map(int, parts.groups()))
        if parts := _YEAR_LAST.fullmatch(text):
            first, separator, second, year = parts.groups()
            order = self.date_order or _order_of(parts)
            if order is None and int(first) != int(second):
                raise ValueError("either the day or the month could come first. Give --date-order dmy or mdy")
            if separator == "-" and len(year) == 2 and not self.date_order:
                raise ValueError("the year could come first or last. Give --date-order dmy or mdy if it is last")
            day, month = (second, first) if order == "mdy" else (first, second)
            return date(_year(year), int(month), int(day))
        for form in _NAMED_MONTH:
            if parts := form.fullmatch(text):
                months = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(parts["month"])]
                if months:
                    return date(_year(parts["year"]), months[0], int(parts["day"]))
        raise ValueError("write the date like 2026-01-15")

    def _counted(self, count: float, written: str) -> datetime:
        if _SPREADSHEET_DAYS[0] < count < _SPREADSHEET_DAYS[1]:
            return self._in_zone(_SPREADSHEET_DAY_0 + timedelta(milliseconds=round(count * 86_400_000)))
        for per_second in (1, 1e3, 1e6, 1e9):
            if _EPOCH_S[0] < count / per_second < _EPOCH_S[1]:
                return datetime.fromtimestamp(count / per_second, UTC)
        raise ValueError(f"{written!r} is neither a Unix time nor a spreadsheet's day number")

    def _in_zone(self, local: datetime) -> datetime:
        earlier, later = (local.replace(tzinfo=self.zone, fold=fold) for fold in (0, 1))
        if earlier.utcoffset() != later.utcoffset():
            raise ValueError(f"the clocks of {self.zone} changed in that hour. Add the offset from UTC, like +01:00")
        return earlier


def date_order_shown_by(written: str) -> DateOrder | None:
    """The order of day and month, if this time can be read in only one."""
    parts = _YEAR_LAST.match(_tidy(written))
    return _order_of(parts) if parts and (parts[2] != "-" or len(parts[4]) == 4) else None


def decimal_mark_shown_by(written: str) -> DecimalMark | None:
    """The decimal mark, if this number can be read with only one."""
    readings = _readings(written)
    return next(iter(readings)) if len(readings) == 1 else None


def _tidy(written: str) -> str:
    return _WEEKDAY.sub("", " ".join(written.lower().split()))


def _order_of(parts: re.Match[str]) -> DateOrder | None:
    if int(parts[3]) > 12:
        return "mdy"
    return "dmy" if int(parts[1]) > 12 or parts[2] == "." else None  # nobody puts the month first between dots


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < 70 else 1900)


def _time_of_day(clock: re.Match[str]) -> time:
    hour = int(clock["hour"])
    if clock["half"]:
        if hour > 12:
            raise ValueError("the hour is over 12")
        hour = hour % 12 + 12 * (clock["half"] == "p")
    microsecond = int((clock["fraction"] or "").ljust(6, "0")[:6])
    return time(hour, int(clock["minute"]), int(clock["second"] or 0), microsecond)


def _offset(zone: str) -> tzinfo:
    if not (parts := _OFFSET.fullmatch(zone.replace(" ", ""))):
        raise ValueError(
            f"{zone.upper()!r} is not an offset from UTC. Write one like -05:00, or none and give --timezone"
        )
    offset = timedelta(hours=int(parts["hours"] or 0), minutes=int(parts["minutes"] or 0))
    return timezone(-offset if parts["sign"] == "-" else offset)


def _readings(written: str) -> dict[DecimalMark, float]:
    """The number's value under each decimal mark with which it is well formed."""
    text = " ".join(written.lower().split()).translate(_GROUPING)
    if text.startswith("(") and text.endswith(")"):  # a spreadsheet's negative
        text = "-" + text[1:-1]
    readings: dict[DecimalMark, float] = {}
    if any(char.isdigit() for char in text.partition("e")[0]):
        if _NUMBER["point"].fullmatch(text):
            readings["point"] = float(text.replace(",", ""))
        if _NUMBER["comma"].fullmatch(text):
            readings["comma"] = float(text.replace(".", "").replace(",", "."))
    return readings
