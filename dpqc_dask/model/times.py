"""Times as people write them. Inside the package a time is a naive datetime in UTC."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any

from dateutil import parser, tz

from .errors import UsageError

_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T_ -]?(\d\d)(\d\d)?(\d\d)?Z?", re.IGNORECASE)
_DAY_AND_MONTH_FIRST = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)\b")
_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_]?([01]\d)[-_]?([0-3]\d)[-_T. ]?([0-2]\d)(?:[-_:]?([0-5]\d)){0,2}(?!\d)"
)


def parse_time(value: Any, *, end: bool = False) -> datetime:
    """A time in UTC. With `end`, the last second of the day, hour or minute that it names."""
    if isinstance(value, datetime):
        moment = value
    else:
        moment = _parse_text(value.isoformat() if isinstance(value, date) else str(value).strip(), end)
    if moment.tzinfo:
        moment = moment.astimezone(UTC)
    return datetime(*moment.timetuple()[:6])


def _parse_text(text: str, end: bool) -> datetime:
    spelled = text
    if compact := _COMPACT.fullmatch(text):
        year, month, day, *clock = compact.groups()
        spelled = f"{year}-{month}-{day}T" + ":".join(filter(None, clock))
    if re.fullmatch(r"\d{6}", text):
        raise UsageError(f"the date '{text}' is ambiguous; write it as YYYY-MM-DD")
    spelled = re.sub(r"(?i)(?:UTC|GMT)\s*(?=[+-]\d)", " ", spelled)  # dateutil would reverse the sign, as POSIX does
    day_first = False
    if numeric := _DAY_AND_MONTH_FIRST.match(text):
        first, separator, second, year = numeric.groups()
        either_way = separator != "." and int(first) != int(second) and max(int(first), int(second)) <= 12
        if either_way or len(year) == 2:
            raise UsageError(f"the date '{text}' is ambiguous; write it as YYYY-MM-DD")
        day_first = separator == "." or int(first) > 12
    try:
        # Parts that the text leaves out come from the default, which shows what it left out.
        earliest, latest = (
            parser.parse(spelled, default=default, dayfirst=day_first, tzinfos=_zone)
            for default in (datetime(1904, 1, 1), datetime(1908, 12, 31, 23, 59, 59))
        )
    except (ValueError, OverflowError) as error:
        raise UsageError(f"cannot read '{text}' as a time; write it as YYYY-MM-DD hh:mm") from error
    if earliest.year != latest.year or not 1900 <= earliest.year <= 2200:
        raise UsageError(f"the time '{text}' has no clear year; write it as YYYY-MM-DD hh:mm")
    return latest if end else earliest


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is not None and abs(offset) > 15 * 3600:
        raise ValueError("no time zone is that far from UTC")
    if offset is not None:
        return tz.tzoffset(name, offset)
    if name:
        raise ValueError(f"unknown time zone {name}")
    return None


def time_in_name(name: str) -> datetime | None:
    """The date and hour in a file name such as OUN_2013052012.txt or 14061619.OAX."""
    try:
        if match := _IN_NAME.search(name):
            return parse_time(re.sub(r"\D", "", match.group()))
        if match := re.fullmatch(r"(\d{8})\.[A-Za-z]{3,4}", name):
            return datetime.strptime(match.group(1), "%y%m%d%H")
    except ValueError:
        return None
    return None


def iso(moment: datetime) -> str:
    return moment.isoformat(timespec="seconds") + "Z"


def steps_between(start: datetime, end: datetime, step: timedelta) -> list[datetime]:
    """The starts of all whole days or hours that touch start..end."""
    first = start - (start - datetime.min) % step
    return [first + count * step for count in range((end - first) // step + 1)]
