"""A shape is what one annotation says about a value. This has the base class, and what all shapes work with."""

from array import array
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from .._errors import LyceumError
from .._wire.json_values import as_json_value

Schema = dict[str, Any]


class Mismatch(Exception):
    """A value does not fit its annotation. The text never repeats the value, which may be a secret."""

    def __init__(self, problem: str, path: str = "") -> None:
        self.problem = problem
        self.path = path

    def __str__(self) -> str:
        return f"{self.path[:200]} {self.problem}"


class Shape:
    """This base class takes any value as it is. It stands for `Any`, and for annotations that say nothing of data."""

    expected = "anything"
    """What fits, as it follows "must be"."""
    unchanged: type | None = None
    """Values of exactly this type fit as they are."""

    def convert(self, value: Any, conversion: "Conversion") -> Any:
        """Gives a decoded value its declared type, or raises `Mismatch`."""
        return value

    def schema(self, definitions: "Definitions") -> Schema:
        return {}

    def distance(self, value: Any) -> float:
        """How far a decoded value is from this shape, at a glance. A union tries its nearest member first."""
        return 0 if type(value) is self.unchanged else 1

    def mismatch(self, value: object) -> Mismatch:
        return Mismatch(f"must be {self.expected}, but got {_kind_of(value)}")


ANYTHING = Shape()

_KINDS: dict[type, str] = {
    type(None): "nothing",
    bool: "a boolean",
    int: "an integer",
    float: "a number",
    str: "text",
    bytes: "bytes",
    list: "a list",
    array: "a typed array",
    set: "a set",
    dict: "an object",
    datetime: "a date and time",
}


def _kind_of(value: object) -> str:
    return _KINDS.get(type(value)) or f"a {type(value).__name__}"


class Conversion:
    """Converts the parts of one message.

    It remembers each container's outcome. So a part that the sender shared stays shared, and nested unions, which try
    a part again for each of their members, take linear time.
    """

    def __init__(self) -> None:
        # The value is held too, which keeps its id from being used again.
        self._outcomes: dict[tuple[Shape, int], tuple[object, Any]] = {}

    def part(self, shape: Shape, value: Any, step: object = "") -> Any:
        """`step` leads from the whole to this part in an error: an index, or text such as `.name`."""
        if type(value) is shape.unchanged or shape is ANYTHING:
            return value
        key = (shape, id(value))
        if key in self._outcomes:
            outcome = self._outcomes[key][1]
        else:
            try:
                outcome = shape.convert(value, self)
            except Mismatch as mismatch:
                outcome = mismatch
            if isinstance(value, list | dict | set):
                self._outcomes[key] = value, outcome
        if isinstance(outcome, Mismatch):
            raise Mismatch(outcome.problem, (step if isinstance(step, str) else f"[{step}]") + outcome.path)
        return outcome

    def allows_none(self, shape: Shape) -> bool:
        try:
            self.part(shape, None)
        except Mismatch:
            return False
        return True


class Definitions:
    """The named schemas that one schema refers to. A type that holds itself can only be described through a name."""

    def __init__(self) -> None:
        self.schemas: dict[str, Schema] = {}
        self.names: dict[Shape, str] = {}


def schema_of(shape: Shape) -> Schema:
    """A JSON Schema that stands alone. Only a type that holds itself is left as a reference, into its `$defs`."""
    definitions = Definitions()
    recursive: dict[str, Schema] = {}

    def inline(node: Any, within: tuple[str, ...]) -> Any:
        if isinstance(node, list):
            return [inline(each, within) for each in node]
        if not isinstance(node, dict):
            return node
        name = str(node.get("$ref")).removeprefix("#/$defs/")
        if name not in definitions.schemas or "$ref" not in node:
            return {key: inline(each, within) for key, each in node.items()}
        if name not in within:
            beside = {key: each for key, each in node.items() if key != "$ref"}
            return {**inline(definitions.schemas[name], (*within, name)), **beside}
        if name not in recursive:
            recursive[name] = {}
            recursive[name] = inline(definitions.schemas[name], (name,))
        return node

    schema: Schema = inline(shape.schema(definitions), ())
    return {**schema, "$defs": recursive} if recursive else schema


def default_of(value: object) -> Mapping[str, Any]:
    """A schema's `default`, if the value has a JSON form."""
    try:
        form = as_json_value(value)
    except LyceumError:
        return {}
    # JSON writes an infinite number as null, which would be untrue here.
    return {"default": form} if form is not None or value is None else {}
