"""Values as JSON, for callers that have only a NATS client."""

import json
import math
from array import array
from base64 import b64encode
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NoReturn

from .._errors import LyceumError, RemoteError, malformed
from .value_reader import decode_value
from .value_writer import MAX_SAFE_INTEGER, Addressed, encode_value


class Unbound(Addressed):
    """An address that is bound to no connection."""

    def __init__(self, kind: str, address: object) -> None:
        self._kind = kind
        self._address = address

    def _reference(self) -> tuple[str, Any]:
        return self._kind, self._address


def to_json(value: object) -> bytes:
    """A decoded value as JSON. What JSON has no form for gets the nearest one."""
    try:
        return json.dumps(_nearest(value), separators=(",", ":")).encode()
    except (RecursionError, TypeError, ValueError):
        message = "The value has no JSON form: it may be circular. Call through a handle instead."
        raise LyceumError("UNSERIALIZABLE", message) from None


def as_json_value(value: object) -> Any:
    """What a caller who speaks JSON would get for any value that can travel."""
    return json.loads(to_json(decode_value(encode_value(value), Unbound)))


def _nearest(value: object) -> object:
    match value:
        case int() if abs(value) > MAX_SAFE_INTEGER:
            return str(value)
        case float() if not math.isfinite(value):
            return None
        case bytes():
            return b64encode(value).decode()
        case datetime():
            return value.isoformat(timespec="milliseconds").replace("+00:00", "Z")
        case Addressed():
            kind, address = value._reference()
            return {f"${kind.lower()}": address}
        case RemoteError():
            cause = {"cause": value.__cause__} if value.__cause__ else {}
            return _nearest({**value.fields, "name": value.name, "message": value.message, **cause})
        case Mapping() if all(isinstance(key, str) for key in value):
            return {key: _nearest(item) for key, item in value.items()}
        case Mapping():
            return _nearest(list(value.items()))
        case list() | tuple() | set() | frozenset() | array():
            return [_nearest(item) for item in value]
    return value


def _addresses(fields: dict[str, Any]) -> object:
    for kind in ("Handle", "Task"):
        if len(fields) == 1 and isinstance(address := fields.get(f"${kind.lower()}"), str):
            return Unbound(kind, address)
    return fields


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(name)


def read_json_object(data: bytes) -> dict[str, Any]:
    """Reads a message whose body must be a JSON object. `{"$handle": id}` and `{"$task": id}` are addresses."""
    try:
        value = json.loads(data.decode(), object_hook=_addresses, parse_constant=_refuse_constant)
    except (ValueError, RecursionError):
        raise malformed("its body is not JSON") from None
    if not isinstance(value, dict):
        raise malformed('its body is not an object such as {"action":"add","args":[2]}')
    return value
