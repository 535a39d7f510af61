"""The two public exceptions, and small functions for wording error messages."""

import json
from collections.abc import Mapping
from typing import Any, Literal

ErrorCode = Literal[
    "UNKNOWN_AGENT",
    "AGENT_OFFLINE",
    "AGENT_TERMINATED",
    "AGENT_LOST",
    "ID_TAKEN",
    "UNKNOWN_ACTION",
    "INVALID_ARGUMENT",
    "UNSERIALIZABLE",
    "TOO_LARGE",
    "TIMEOUT",
    "CANCELLED",
    "OVERLOADED",
    "CALL_CYCLE",
    "UNAVAILABLE",
    "CLOSED",
    "PROTOCOL",
]
"""Why the framework failed an operation."""

CancelCode = ErrorCode | Literal["LEFT"]
"""The code of a cancel frame. `LEFT` says that the reader of a stream left it by choice, as with `break`."""


class LyceumError(Exception):
    """A failure of the framework itself, as opposed to something that an action raised."""

    def __init__(self, code: ErrorCode, message: str) -> None:
        super().__init__(code, message)
        self.code: ErrorCode = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class RemoteError(Exception):
    """What an action raised, with the original's `name`, `message`, own `fields`, `stack` and `__cause__`."""

    # The class of a JavaScript error whose name does not tell it.
    _class_name: str | None = None

    def __init__(self, name: str, message: str, stack: str = "", fields: Mapping[str, Any] | None = None) -> None:
        super().__init__(name, message)
        self.name = name
        self.message = message
        self.stack = stack
        self.fields = dict(fields or {})

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


def message_of(error: BaseException) -> str:
    """The message of any exception, without its name."""
    try:
        return error.message if isinstance(error, RemoteError) else str(error)
    except Exception:
        return "an error that cannot be printed"


def quote(text: str) -> str:
    """Users' text inside a message: quoted, cut short, with control characters escaped."""
    return json.dumps(text if len(text) <= 300 else f"{text[:300]}…", ensure_ascii=not text.isprintable())


def malformed(problem: str) -> LyceumError:
    return LyceumError(
        "PROTOCOL", f"A message is malformed: {problem}. Check its sender against docs/internals/protocol.md."
    )
