"""Reads a cron expression, and finds its next time.

Python sets only a schedule's first time. A host finds the later ones with JavaScript's croner library, so this must
read an expression as croner does, and refuse what it refuses. Python's cron libraries differ from it on both counts.
"""

import math
import re
from bisect import bisect_left
from calendar import monthrange
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import product
from typing import NamedTuple

_NICKNAMES = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
_RANGE = re.compile(r"(?:\*|(\w+)-(\w+))(?:/(\d+))?|(\w+)", re.ASCII)
# A weekday may end in `#N` for its Nth time in a month, or in `L` or `#L` for its last.
_WEEKDAY = re.compile(r"([^*].*?|\*/\d+)(?:#?(l)|#([1-5]))")


class _Field(NamedTuple):
    name: str
    least: int
    most: int
    longest_step: int
    words: tuple[str, ...] = ()


_SECOND, _MINUTE, _HOUR = _Field("second", 0, 59, 60), _Field("minute", 0, 59, 60), _Field("hour", 0, 23, 24)
_DAY, _YEAR = _Field("day", 1, 31, 31), _Field("year", 1, 9999, 10_000)
_MONTH = _Field(
    "month", 1, 12, 12, ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
)
_DAY_OF_WEEK = _Field("weekday", 0, 7, 7, ("sun", "mon", "tue", "wed", "thu", "fri", "sat"))


class Cron:
    """It raises `ValueError`, with the reason, for an expression that is not valid."""

    def __init__(self, expression: str) -> None:
        text = expression.lower().strip(" \t\r\n")
        fields = re.findall(r"\S+", _NICKNAMES.get(text, text).replace("?", "*"), re.ASCII)
        if not 5 <= len(fields) <= 7:
            raise ValueError("it needs five fields, or six with seconds first")
        second, minute, hour, day, month, weekday, year = [*(["0"] if len(fields) == 5 else []), *fields, "*"][:7]
        self._hours, self._minutes = _values(hour, _HOUR), _values(minute, _MINUTE)
        self._seconds, self._months = _values(second, _SECOND), _values(month, _MONTH)
        # Steps through all years count from the year 0.
        self._years = set(_values(year, _YEAR, start=0))
        self._days = {each for item in day.split(",") for each in _days(item)}
        self._weekdays = {each for item in weekday.removeprefix("+").split(",") for each in _weekdays(item)}
        # If both the day and the weekday are restricted, either will do, unless a "+" asks for both.
        self._needs_both = weekday.startswith("+") or "*" in (day.split(",")[0], weekday.split(",")[0])
        is_one_time = len(self._hours) == len(self._minutes) == len(self._seconds) == 1
        self._is_fixed_time = is_one_time and not re.search("[*/]", second + minute + hour)

    def time_after(self, now: float, zone: tzinfo, horizon: timedelta) -> float | None:
        """The first matching time after `now`, in epoch seconds, unless there is none within `horizon`.

        A change of the clocks skips or repeats some local times. A fixed time of day fires when the skipped ones end,
        and only once if it is repeated. Other expressions lose the skipped times, and fire at both repeated ones.
        """
        # In the first pass through a repeated hour, local times that are over will come again.
        offset = datetime.fromtimestamp(now, zone).replace(fold=1).utcoffset() or timedelta()
        start = datetime.fromtimestamp(now, UTC).replace(tzinfo=None) + offset
        repeated = math.inf
        for local in self._local_times(start, horizon):
            first, second = (local.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
            if first > second:
                if not self._is_fixed_time:
                    continue
                first = _end_of_gap(local, zone, range(int(second), int(first) + 1))
                if datetime.fromtimestamp(first, zone).date() != local.date():
                    continue
            elif second > now and not self._is_fixed_time:
                repeated = min(repeated, second)
            if first > now:
                return min(first, repeated)
        return None if repeated == math.inf else repeated

    def _local_times(self, start: datetime, horizon: timedelta) -> Iterator[datetime]:
        for day in filter(self._matches, (start.date() + timedelta(days) for days in range(horizon.days))):
            hours = [hour for hour in self._hours if (day, hour) >= (start.date(), start.hour)]
            for hour, minute, second in product(hours, self._minutes, self._seconds):
                if (local := datetime.combine(day, time(hour, minute, second))) > start:
                    yield local

    def _matches(self, day: date) -> bool:
        if day.month not in self._months or day.year not in self._years:
            return False
        last = monthrange(day.year, day.month)[1]
        names = {str(day.day), "l" if day.day == last else ""}
        for target in range(max(1, day.day - 2), min(last, day.day + 2) + 1):
            if _nearest_workday(day.replace(day=target), last) == day.day:
                names |= {f"{target}w", "lw" if target == last else ""}
        turns = "", str((day.day + 6) // 7), "l" if day.day + 7 > last else ""
        is_weekday = any((day.isoweekday() % 7, turn) in self._weekdays for turn in turns)
        return (all if self._needs_both else any)((is_weekday, bool(names & self._days)))


def _values(text: str, field: _Field, start: int | None = None) -> list[int]:
    """The numbers that a list of values, ranges and steps names, in order."""
    values: set[int] = set()
    for item in text.split(","):
        if not (found := _RANGE.fullmatch(item)):
            raise ValueError(f'the {field.name} {item!r} is not like "5", "1-5", "*/2" or "1-5/2"')
        low, high = field.least if start is None else start, field.most
        if first := found[1] or found[4]:
            low, high = _number(first, field), _number(found[2] or first, field)
        if found[2] == "sun" != first:
            high = 7
        step = int(found[3] or 1)
        if low > high or not 1 <= step <= field.longest_step:
            raise ValueError(f"the {field.name} {item!r} runs backwards, or its step is 0 or too long")
        values.update(range(low, high + 1, step))
    return sorted(values)


def _number(text: str, field: _Field) -> int:
    if text in field.words:
        return field.least + field.words.index(text)
    if re.fullmatch("[0-9]+", text) and field.least <= int(text) <= field.most:
        return int(text)
    raise ValueError(f"the {field.name} {text!r} is not from {field.least} to {field.most}")


def _days(item: str) -> list[str]:
    """Each is a number, "l" for the last day, or either with "w" for the nearest day from Monday to Friday."""
    if item in ("l", "lw"):
        return [item]
    return [f"{_number(item[:-1], _DAY)}w"] if item.endswith("w") else list(map(str, _values(item, _DAY)))


def _weekdays(item: str) -> list[tuple[int, str]]:
    """Each is a weekday, with Sunday as 0, and which of its times in a month: "1" to "5", "l", or "" for all."""
    found = _WEEKDAY.fullmatch(item)
    days, turn = (found[1], found[2] or found[3]) if found else (item, "")
    return [(number % 7, turn) for number in _values(days, _DAY_OF_WEEK)]


def _nearest_workday(day: date, last: int) -> int:
    """It stays within the month, whose last day is `last`."""
    if day.isoweekday() == 6:
        return day.day + (2 if day.day == 1 else -1)
    if day.isoweekday() == 7:
        return day.day + (-2 if day.day == last else 1)
    return day.day


def _end_of_gap(local: datetime, zone: tzinfo, around: range) -> int:
    """The first of these epoch seconds at which the clocks show more than a local time that they skip."""
    return around[bisect_left(around, local, key=lambda each: datetime.fromtimestamp(each, zone).replace(tzinfo=None))]
