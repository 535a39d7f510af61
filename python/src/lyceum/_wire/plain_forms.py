"""The plain data that stands on the wire for a Python type that the protocol lacks.

The form names no class. The receiver's annotations turn it back, so a peer can never choose what gets constructed.
NumPy and Pydantic are not dependencies: a value can only be theirs if the program has loaded them.
"""

import sys
from array import array
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from pathlib import PurePath
from typing import Any
from uuid import UUID

from .durations import write_duration

NUMPY_KINDS = "biufcmMSU"
"""The kinds of dtype whose items are plain bytes. Those that hold objects or records are not among them."""

# The `array` type codes of the dtypes that JavaScript has a typed array for.
_TYPE_CODES = {"int8": "b", "int16": "h", "int32": "i", "int64": "q", "float32": "f", "float64": "d"}
_TYPE_CODES |= {"uint8": "B", "uint16": "H", "uint32": "I", "uint64": "Q"}


def text_form(value: object) -> str | None:
    """The text that a value travels as, if it is of such a type."""
    if isinstance(value, Decimal | UUID | PurePath | IPv4Address | IPv6Address):
        return str(value)
    if isinstance(value, complex):
        return str(complex(value)).strip("()")
    if isinstance(value, timedelta):
        return write_duration(value)
    # With a time zone it is an instant, for which the protocol has a form.
    if isinstance(value, datetime) and value.utcoffset() is not None:
        return None
    return value.isoformat() if isinstance(value, date | time) else None


def library_form(value: Any, room: float) -> Any:
    """The form of a value of NumPy or Pydantic, or else the value. It raises `MemoryError` rather than pass `room`."""
    if (numpy := sys.modules.get("numpy")) and isinstance(value, numpy.ndarray | numpy.generic):
        if value.nbytes > room:
            raise MemoryError
        return _numpy_form(numpy, value)
    if pydantic := sys.modules.get("pydantic"):
        if isinstance(value, pydantic.BaseModel) and hasattr(value, "model_dump"):
            return value.model_dump(by_alias=True, round_trip=True)
        if _is_pydantic_scalar(value):
            # As text a secret is only stars, which would arrive in its place.
            return value.get_secret_value() if hasattr(value, "get_secret_value") else str(value)
    return value


def _is_pydantic_scalar(value: object) -> bool:
    """Whether this is one of Pydantic's URLs, secrets and the like."""
    modules = ("pydantic.networks", "pydantic.types", "pydantic_core._pydantic_core")
    return not isinstance(value, int | float | BaseException) and any(
        cls.__module__ in modules for cls in type(value).__mro__
    )


def _numpy_form(numpy: Any, value: Any) -> Any:
    dtype = value.dtype
    # A masked array would lose its mask.
    if dtype.kind not in NUMPY_KINDS or hasattr(value, "mask"):
        return value
    if isinstance(value, numpy.generic) and (dtype.kind in "biuSU" or (dtype.kind == "f" and dtype.itemsize <= 8)):
        return value.item()
    items = numpy.asarray(value)
    if code := _TYPE_CODES.get(dtype.name):
        data = array(code, items.astype(dtype.newbyteorder("="), copy=False).tobytes())
        return data if items.ndim == 1 else {"dtype": dtype.name, "shape": list(items.shape), "data": data}
    little = dtype.newbyteorder("<")
    name = little.str if dtype.kind in "SU" else dtype.name
    return {"dtype": name, "shape": list(items.shape), "data": items.astype(little, copy=False).tobytes()}
