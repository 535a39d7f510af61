"""The `@loop` and `@timer` decorators, for what an agent does without being called."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

from .._errors import LyceumError
from .._wire.option_checks import is_number

F = TypeVar("F", bound=Callable[..., Any])

_MARK = "_lyceum_background"


@dataclass(frozen=True)
class BackgroundMark:
    interval: float | None
    """The seconds between a timer's firings. A loop has none."""


def loop(method: F, /) -> F:
    """Runs an async method once, beside the actions, from when `on_start` has ended.

    If it has a parameter, that is an `asyncio.Event` which is set when the agent stops, and the method should then
    return. If it has none, it is cancelled instead. An exception is logged, and stops the agent.
    """
    return _marked(method, BackgroundMark(None))


def timer(interval: float | timedelta) -> Callable[[F], F]:
    """Runs a method when `on_start` has ended, and then every `interval` seconds. It never overlaps itself.

    An exception is logged, and stops the agent.
    """
    seconds = interval.total_seconds() if isinstance(interval, timedelta) else interval
    if not is_number(seconds) or seconds <= 0:
        message = "A timer needs an interval above 0, in seconds or as a timedelta. Write @timer(60), for example."
        raise LyceumError("INVALID_ARGUMENT", message)
    return lambda method: _marked(method, BackgroundMark(seconds))


def _marked(method: F, mark: BackgroundMark) -> F:
    if not callable(method):
        raise LyceumError("INVALID_ARGUMENT", "Put @loop or @timer(seconds) directly on a method.")
    setattr(method, _MARK, mark)
    return method


def background_mark(member: object) -> BackgroundMark | None:
    mark = getattr(member, _MARK, None) if callable(member) else None
    return mark if isinstance(mark, BackgroundMark) else None
