"""Writes and reads a `timedelta` as an ISO 8601 duration, such as `P1DT2H30M`."""

import re
from datetime import timedelta
from fractions import Fraction

_NUMBER = r"(\d{1,20}(?:\.\d{1,20})?)"
_DURATION = re.compile(rf"(-?)P(?:{_NUMBER}W)?(?:{_NUMBER}D)?(?:T(?:{_NUMBER}H)?(?:{_NUMBER}M)?(?:{_NUMBER}S)?)?")
_SECONDS = (7 * 86_400, 86_400, 3600, 60, 1)


def write_duration(duration: timedelta) -> str:
    size = abs(duration)
    seconds = f"{size.seconds % 60}.{size.microseconds:06}".rstrip("0").rstrip(".")
    counts = {"H": str(size.seconds // 3600), "M": str(size.seconds // 60 % 60), "S": seconds}
    clock = "".join(count + unit for unit, count in counts.items() if count != "0")
    parts = (f"{size.days}D" if size.days else "") + (f"T{clock}" if clock else "")
    return f"{'-' if duration.days < 0 else ''}P{parts or 'T0S'}"


def read_duration(text: str) -> timedelta:
    """Years and months have no fixed length, and are a `ValueError` like any other text."""
    if not (match := _DURATION.fullmatch(text)) or text.endswith(("P", "T")):
        raise ValueError("not a duration")
    sign, *counts = match.groups("0")
    seconds = sum(Fraction(count) * unit for count, unit in zip(counts, _SECONDS, strict=True))
    return timedelta(microseconds=round(seconds * 1_000_000) * (-1 if sign else 1))
