"""Checks the names and numbers that users and peers give, with errors that say what was expected."""

import math
from typing import TypeGuard

from .._errors import LyceumError, quote

MAX_NAME_BYTES = 256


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
