"""Encodes and decodes how a call ended: with a result, an exception of its action, or a failure of the framework."""

import reprlib
from typing import Any, NamedTuple

from .._errors import LyceumError, RemoteError, malformed, message_of
from .envelope import Kind
from .value_reader import Binder, decode_value, fill_error
from .value_writer import encode_value, error_parts

_MAX_CAUSES = 16


class Outcome(NamedTuple):
    """It returned, its action raised, or the framework failed it."""

    kind: Kind
    body: bytes


DONE = Outcome(Kind.RESULT, encode_value(None))


def failed(error: LyceumError) -> Outcome:
    return Outcome(Kind.FAILED, encode_value({"code": error.code, "message": error.message}))


def thrown(error: BaseException) -> Outcome:
    """It never fails: a field that can't travel becomes its description."""
    try:
        return Outcome(Kind.THROWN, encode_value(_portable_parts(error, _MAX_CAUSES)))
    except Exception:
        parts = {"name": type(error).__name__, "message": message_of(error)[:10_000]}
        return Outcome(Kind.THROWN, encode_value(parts))


def _portable_parts(error: BaseException, causes_left: int) -> dict[str, Any]:
    parts = error_parts(error)
    parts["fields"] = {key: _portable(value, 0) for key, value in parts["fields"].items()}
    if "cause" in parts:
        parts["cause"] = _portable(parts["cause"], causes_left)
    return parts


def _portable(value: object, causes_left: int) -> object:
    try:
        encode_value(value)
    except LyceumError:
        if isinstance(value, BaseException) and causes_left > 0:
            return fill_error(RemoteError("Error", ""), _portable_parts(value, causes_left - 1))
        return reprlib.repr(value)
    return value


def error_of(outcome: Outcome, bind: Binder | None = None) -> LyceumError | RemoteError:
    """The exception that an outcome other than a result stands for."""
    parts = decode_value(outcome.body, bind)
    if not isinstance(parts, dict) or not isinstance(parts.get("message"), str):
        return malformed("an error has no message")
    if outcome.kind == Kind.FAILED:
        return LyceumError(parts.get("code", "PROTOCOL"), parts["message"])
    error = fill_error(RemoteError("Error", ""), parts)
    if isinstance(class_name := parts.get("class"), str):
        error._class_name = class_name
    if error.stack:
        error.add_note(f"In the agent: {error.stack}")
    return error
