"""The shapes of single values: numbers, text, bytes, the types that travel as text, and fixed choices."""

import json
from base64 import b64decode
from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum, Flag
from ipaddress import IPv4Address, IPv6Address
from os import PathLike
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID

from .._errors import LyceumError
from .._wire.durations import read_duration
from .._wire.value_reader import decode_value
from .._wire.value_writer import Addressed, encode_value
from .shape import Conversion, Definitions, Mismatch, Schema, Shape, default_of


class Scalar(Shape):
    def __init__(
        self, cls: type, expected: str, schema: Schema, makers: dict[type, Callable[[Any], Any]], distance: float = 1
    ) -> None:
        """`makers` has, for each other type that a value may arrive as, the function that makes a `cls` of it."""
        self.unchanged = cls
        self.expected = expected
        self._schema = schema
        self._makers = makers
        self._distance = distance

    def convert(self, value: Any, conversion: Conversion) -> Any:
        if not (make := self._makers.get(type(value))):
            raise self.mismatch(value)
        try:
            return make(value)
        except (ValueError, TypeError, ArithmeticError):
            if isinstance(value, str):
                raise Mismatch(f"must be {self.expected}, but got other text") from None
            raise self.mismatch(value) from None

    def schema(self, definitions: Definitions) -> Schema:
        return self._schema

    def distance(self, value: Any) -> float:
        return 0 if type(value) is self.unchanged else self._distance


def _whole(number: float) -> int:
    if not number.is_integer():
        raise ValueError
    return int(number)


def _date_and_time(text: str) -> datetime:
    # A day alone would pass for midnight, and `date | datetime` could then not tell the two apart.
    if len(text) <= len("2030-12-31"):
        raise ValueError
    return datetime.fromisoformat(text)


def _text(format: str) -> Schema:
    return {"type": "string", "format": format}


def scalar_of(cls: type) -> Shape | None:
    """The shape of a class whose instances are single values, subclasses included."""
    text: Schema = {"type": "string"}
    if cls is type(None):
        return Scalar(cls, "nothing", {"type": "null"}, {})
    if cls is bool:
        return Scalar(cls, "a boolean", {"type": "boolean"}, {})
    if issubclass(cls, Enum) and not issubclass(cls, Flag):
        # An enum with no members is a base class, and says nothing of the value.
        return Choice(list(cls)) if len(cls) else None
    # Python's type checkers let a boolean stand for a number.
    if issubclass(cls, int | Flag):
        return Scalar(cls, "an integer", {"type": "integer"}, {int: cls, bool: cls, float: lambda n: cls(_whole(n))})
    if issubclass(cls, float):
        return Scalar(cls, "a number", {"type": "number"}, {int: cls, bool: cls, float: cls}, 0.5)
    if issubclass(cls, complex):
        return Scalar(cls, 'a complex number such as "1+2j"', text, {int: cls, float: cls, str: cls})
    if issubclass(cls, str):
        return Scalar(cls, "text", text, {str: cls})
    if issubclass(cls, bytes | bytearray | memoryview):
        makers: dict[type, Callable[[Any], Any]] = {bytes: cls, str: lambda code: cls(b64decode(code, validate=True))}
        return Scalar(cls, "bytes, or text in Base64", {**text, "contentEncoding": "base64"}, makers, 2)
    if issubclass(cls, Decimal):
        makers = {str: cls, int: cls, float: lambda number: cls(repr(number))}
        return Scalar(cls, 'a decimal number such as "1.50"', {"anyOf": [text, {"type": "number"}]}, makers)
    if issubclass(cls, UUID):
        return Scalar(cls, "a UUID", _text("uuid"), {str: cls})
    if issubclass(cls, IPv4Address | IPv6Address):
        return Scalar(cls, "an IP address", _text("ipv4" if issubclass(cls, IPv4Address) else "ipv6"), {str: cls})
    # Any text is a path, so in a union the others come first.
    if issubclass(cls, PurePath):
        return Scalar(cls, "a path", text, {str: cls}, 3)
    if cls is PathLike:
        return scalar_of(Path)
    if issubclass(cls, datetime):
        expected = 'a date and time such as "2030-12-31T09:30:00Z"'
        return Scalar(datetime, expected, _text("date-time"), {str: _date_and_time})
    if issubclass(cls, date):
        makers = {str: date.fromisoformat, datetime: datetime.date}
        return Scalar(date, 'a date such as "2030-12-31"', _text("date"), makers, 0.5)
    if issubclass(cls, time):
        return Scalar(time, 'a time such as "09:30:00"', _text("time"), {str: time.fromisoformat})
    # A number is refused, since it would be milliseconds to a TypeScript caller and seconds to a Python one.
    if issubclass(cls, timedelta):
        return Scalar(timedelta, 'a duration such as "PT1M30S"', _text("duration"), {str: read_duration})
    return None


_JSON_TYPES = {str: "string", int: "integer", bool: "boolean"}


class Choice(Shape):
    """An enum, or a `Literal`."""

    def __init__(self, members: Sequence[object]) -> None:
        self._members = [(_as_it_arrives(member), member) for member in members]
        self._forms = [default_of(member).get("default") for member in members]
        listed = ", ".join(json.dumps(form, ensure_ascii=False) for form in self._forms[:20])
        self.expected = listed if len(members) == 1 else f"one of {listed}{', …' * (len(members) > 20)}"

    def convert(self, value: Any, conversion: Conversion) -> Any:
        for form, member in self._members:
            if form == value and isinstance(form, bool) == isinstance(value, bool):
                return member
        raise Mismatch(f"must be {self.expected}")

    def schema(self, definitions: Definitions) -> Schema:
        types = {_JSON_TYPES.get(type(form)) for form in self._forms}
        return {**({"type": types.pop()} if len(types) == 1 and None not in types else {}), "enum": self._forms}

    def distance(self, value: Any) -> float:
        return -1


def _as_it_arrives(member: object) -> object:
    try:
        return decode_value(encode_value(member))
    except LyceumError:
        return member


class Address(Shape):
    """A handle or a task. `Handle[Counter]` gives the handle its agent's class."""

    def __init__(self, cls: type[Addressed], agent_class: object) -> None:
        self.expected = f"a {cls.__name__}"
        self._cls = cls
        self._agent_class = agent_class

    def convert(self, value: Any, conversion: Conversion) -> Any:
        if not isinstance(value, self._cls):
            raise self.mismatch(value)
        known = isinstance(self._agent_class, type) and self._agent_class is not Any
        return value._of_class(self._agent_class) if known else value

    def schema(self, definitions: Definitions) -> Schema:
        key = "$task" if self._cls.__name__ == "Task" else "$handle"
        return {"type": "object", "properties": {key: {"type": "string"}}, "required": [key]}
