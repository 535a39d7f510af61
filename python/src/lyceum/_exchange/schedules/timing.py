"""Checks when a user wants a call to be made, and turns that into the stored form."""

import math
import re
import time
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NotRequired, TypedDict
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ..._errors import LyceumError, quote
from ..._wire.option_checks import check_name, is_number
from .cron import Cron

# The server counts nanoseconds in 64 bits, which ends in the year 2262.
_MAX_AHEAD = timedelta(days=100 * 365)
# Python finds these among the files of time zones, but they are no IANA names, and a host would refuse them.
_NOT_A_ZONE = re.compile(r"(posix|right)/.*|posixrules|localtime|Factory")


class Timing(TypedDict):
    """Times are in milliseconds. With neither `every` nor `cron`, the schedule fires once."""

    nextAt: int
    every: NotRequired[int]
    cron: NotRequired[str]
    timeZone: NotRequired[str]


def timing_of(*, after: object, at: object, every: object, cron: object, time_zone: object) -> Timing:
    ways = {"after": after, "at": at, "every": every, "cron": cron}
    given = [name for name, value in ways.items() if value is not None]
    if len(given) != 1:
        got = " and ".join(given) or 'none. To call an action named "schedule", use call("schedule")'
        raise _invalid(f"schedule() takes one of after, at, every and cron, but got {got}.")
    if time_zone is not None and cron is None:
        raise _invalid("time_zone goes with cron only.")
    now = time.time()
    if cron is not None:
        expression, (name, zone) = check_name("cron", cron), _zone_of(time_zone)
        return {"nextAt": _milliseconds(_first_time(expression, zone, now)), "cron": expression, "timeZone": name}
    if every is not None:
        if (interval := _seconds("every", every)) < 0.001:
            raise _invalid(f"every must be at least a millisecond, but got {every!r}.")
        return {"nextAt": _milliseconds(now + interval), "every": round(interval * 1000)}
    if after is not None:
        return {"nextAt": _milliseconds(now + max(0, _seconds("after", after)))}
    if not isinstance(at, datetime) or at.utcoffset() is None:
        raise _invalid("at must be a datetime with a time zone. For a naive one in local time, add .astimezone().")
    if at.timestamp() > now + _MAX_AHEAD.total_seconds():
        raise _invalid(f"at must be at most 100 years from now, but got {at}.")
    return {"nextAt": _milliseconds(max(now, at.timestamp()))}


def check_schedule_id(id: object) -> str:
    """Names that begin with "$" are for the framework's own schedules."""
    if (name := check_name("A schedule's id", id)).startswith("$"):
        raise _invalid(f"""A schedule's id can't begin with "$", but got {quote(name)}.""")
    return name


def _milliseconds(seconds: float) -> int:
    """It rounds up, so that nothing fires early, but not for the mere error of a float."""
    return math.ceil(round(seconds * 1000, 3))


def _seconds(what: str, given: object) -> float:
    seconds = given.total_seconds() if isinstance(given, timedelta) else given
    if not is_number(seconds) or seconds > _MAX_AHEAD.total_seconds():
        raise _invalid(f"{what} must be a timedelta or a number of seconds, of at most 100 years, but got {given!r}.")
    return seconds


def _zone_of(given: object) -> tuple[str, tzinfo]:
    if given in (None, "UTC", UTC):
        return "UTC", UTC
    name = given.key if isinstance(given, ZoneInfo) else given
    fix = 'Give an IANA name, such as "Europe/Paris", or its ZoneInfo'
    if not isinstance(name, str) or _NOT_A_ZONE.fullmatch(name):
        raise _invalid(f"The time zone {given!r} has no IANA name. {fix}.")
    try:
        return name, ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        data = "If that is right, this system lacks the data: pip install tzdata"
        raise _invalid(f"There is no time zone {quote(name)}. {fix}. {data}") from None


def _first_time(expression: str, zone: tzinfo, now: float) -> float:
    example = 'An example is "0 9 * * 1", for Mondays at 9:00.'
    try:
        cron = Cron(expression)
    except ValueError as error:
        raise _invalid(f"The cron expression {quote(expression)} is not valid: {error}. {example}") from None
    if (first := cron.time_after(now, zone, _MAX_AHEAD)) is None:
        raise _invalid(f"The cron expression {quote(expression)} matches no time to come. {example}")
    return first


def _invalid(message: str) -> LyceumError:
    return LyceumError("INVALID_ARGUMENT", message)
