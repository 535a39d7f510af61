"""The bounds, and the checks of what users give."""

import math
from dataclasses import dataclass, fields
from typing import TypeGuard

from ._errors import LyceumError, quote

MAX_DEPTH = 500
MAX_NAME_BYTES = 256
MAX_CHAIN = 64
# Room for the encoding around a value, so that bytes of exactly `max_value_bytes` travel.
ENCODING_SLACK = 1024


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The bounds that `connect` can change. Times are in seconds."""

    max_value_bytes: int = 256 * 1024 * 1024
    """The encoded size of one call's arguments, one result or one stream item."""
    max_pending: int = 200_000
    """The calls that one manager may have unanswered at one agent."""
    reconnect_grace: float = 4
    """How long the other side of a call may be off the server before it counts as lost."""
    outage_grace: float = 60
    """How long calls wait for a server that is away, before they fail with `UNAVAILABLE`."""

    def __post_init__(self) -> None:
        for field in fields(self):
            check_number(f"limits.{field.name}", getattr(self, field.name), 0.001)


def is_number(value: object) -> TypeGuard[float]:
    """Whether this is a finite number. A boolean is none."""
    return type(value) is int or (isinstance(value, float) and math.isfinite(value))


def is_name(value: object) -> TypeGuard[str]:
    try:
        return isinstance(value, str) and 0 < len(value.encode()) <= MAX_NAME_BYTES
    except UnicodeEncodeError:
        return False


def check_name(what: str, name: object) -> str:
    """Refuses what can't be an id, a type, a capability or an action's name."""
    if is_name(name):
        return name
    got = quote(name) if isinstance(name, str) else type(name).__name__
    raise LyceumError("INVALID_ARGUMENT", f"{what} must be text of 1 to {MAX_NAME_BYTES} bytes, but got {got}.")


def check_capabilities(given: object) -> list[str]:
    if not isinstance(given, list | tuple | set | frozenset):
        raise LyceumError("INVALID_ARGUMENT", 'capabilities must be a list or a tuple, such as ["search"].')
    return [check_name("A capability", name) for name in given]


def check_number(what: str, value: object, least: float) -> None:
    if not is_number(value) or value < least:
        raise LyceumError("INVALID_ARGUMENT", f"{what} must be a finite number of at least {least}, but got {value!r}.")
