"""Encodes and decodes a call's arguments, with Python's keywords.

The protocol has only an array of arguments. Keywords travel as one more at its end, an object, which is what a
TypeScript action takes as its options. A Python agent must be able to tell them from a dict that was passed by
position. So the array then has the tag of a shared value, which it never needs otherwise and which changes nothing for
any other reader.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cbor2

from .._errors import malformed
from .value_reader import Binder, decode_value
from .value_writer import encode_value

LEFT_OUT: Any = cbor2.undefined
"""Stands in the position of an argument that is not given. It is JavaScript's `undefined`."""

_SHARED_TAG = b"\xd8\x1c"


class Arguments(NamedTuple):
    positional: Sequence[Any]
    keywords: Mapping[str, Any]


def encode_arguments(arguments: Arguments, max_bytes: float) -> bytes:
    positional, keywords = arguments
    if not keywords:
        return encode_value(positional, "args", max_bytes)
    return encode_value([*positional, keywords], "args", max_bytes, as_shared=True)


def decode_arguments(body: bytes, bind: Binder) -> Arguments:
    values = decode_value(body, bind, keep_undefined_items=True)
    if not isinstance(values, list):
        raise malformed("its arguments are not an array")
    last = values[-1] if values and body.startswith(_SHARED_TAG) else None
    if isinstance(last, dict) and all(isinstance(key, str) for key in last):
        return Arguments(values[:-1], last)
    return Arguments(values, {})
