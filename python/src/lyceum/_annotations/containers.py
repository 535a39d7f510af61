"""The shapes that are made of other shapes: collections, tuples, mappings, unions and aliases."""

from array import array
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence, Set
from functools import cached_property
from math import inf
from typing import Any

from .shape import ANYTHING, Conversion, Definitions, Mismatch, Schema, Shape

# What a run of items may arrive as. Inside a set or a key, it is a tuple or a frozenset.
_RUNS = (list, tuple, set, frozenset, array)


class Items(Shape):
    """A collection whose items all have one shape, such as `list[int]`, `tuple[int, ...]` or `Sequence[int]`."""

    def __init__(self, cls: type, item: Shape) -> None:
        self._cls: type[Any] = cls
        self._item = item
        self._is_set = issubclass(cls, Set)
        self._make: type = cls if issubclass(cls, (*_RUNS, deque)) else set if self._is_set else list
        self.expected = "a set" if self._is_set else "a list"

    def convert(self, value: Any, conversion: Conversion) -> Any:
        if not isinstance(value, (*_RUNS, self._cls)):
            raise self.mismatch(value)
        given = list(value)
        items = [conversion.part(self._item, each, index) for index, each in enumerate(given)]
        if isinstance(value, self._cls) and all(new is old for new, old in zip(items, given, strict=True)):
            return value
        try:
            return self._make(items)
        except TypeError:
            raise Mismatch("must be a set, but holds what Python can't hash") from None

    def schema(self, definitions: Definitions) -> Schema:
        return {
            "type": "array",
            "items": self._item.schema(definitions),
            **({"uniqueItems": True} if self._is_set else {}),
        }

    def distance(self, value: Any) -> float:
        return 0 if isinstance(value, self._cls) else 1


class FixedItems(Shape):
    """A tuple with a shape for each position."""

    def __init__(self, items: Sequence[Shape]) -> None:
        self._items = items
        self.expected = f"a list of {len(items)}"

    def convert(self, value: Any, conversion: Conversion) -> Any:
        if not isinstance(value, list | tuple | array):
            raise self.mismatch(value)
        if len(value) != len(self._items):
            raise Mismatch(f"must have {len(self._items)} items, but has {len(value)}")
        return tuple(conversion.part(shape, value[index], index) for index, shape in enumerate(self._items))

    def schema(self, definitions: Definitions) -> Schema:
        return tuple_schema([item.schema(definitions) for item in self._items], len(self._items))


def tuple_schema(items: list[Schema], least: int) -> Schema:
    positions = {"prefixItems": items} if items else {}
    return {"type": "array", **positions, "minItems": least, "maxItems": len(items)}


class Entries(Shape):
    """A mapping."""

    expected = "an object or a Map"

    def __init__(self, cls: type, key: Shape, value: Shape) -> None:
        self._cls = cls
        self._key = key
        self._value = value

    def convert(self, value: Any, conversion: Conversion) -> Any:
        if not isinstance(value, Mapping):
            raise self.mismatch(value)
        entries = {}
        changed = not isinstance(value, self._cls)
        for key, item in value.items():
            step = f"[{key!r}]"
            new_key = self._convert_key(key, step, conversion)
            entries[new_key] = conversion.part(self._value, item, step)
            changed = changed or new_key is not key or entries[new_key] is not item
        if not changed:
            return value
        if issubclass(self._cls, defaultdict):
            return self._cls(None, entries)
        return self._cls(entries) if issubclass(self._cls, dict) else entries

    def _convert_key(self, key: object, step: str, conversion: Conversion) -> Any:
        try:
            return conversion.part(self._key, key)
        except Mismatch as mismatch:
            # The keys of a JavaScript object, and of JSON, are always text.
            if isinstance(key, str) and len(key) < 100 and key.removeprefix("-").isdecimal():
                return self._convert_key(int(key), step, conversion)
            raise Mismatch(f"has a key that {mismatch.problem}", step) from None

    def schema(self, definitions: Definitions) -> Schema:
        return {"type": "object", "additionalProperties": self._value.schema(definitions) or True}


class Alternatives(Shape):
    """A union. Values carry no class on the wire, so the member that is nearest and fits is taken."""

    def __init__(self, members: Sequence[Shape]) -> None:
        self._members = members

    @property
    def expected(self) -> str:  # type: ignore[override]
        return " or ".join(dict.fromkeys(member.expected for member in self._members))

    def convert(self, value: Any, conversion: Conversion) -> Any:
        deeper: Mismatch | None = None
        for member in sorted(self._members, key=lambda each: inf if each is ANYTHING else each.distance(value)):
            try:
                return conversion.part(member, value)
            except Mismatch as mismatch:
                # A member that took the value's kind, and refused something in it, explains the most.
                if not deeper and (mismatch.path or not mismatch.problem.startswith("must be ")):
                    deeper = mismatch
        raise deeper or self.mismatch(value)

    def schema(self, definitions: Definitions) -> Schema:
        return {"anyOf": [member.schema(definitions) for member in self._members]}


class Named(Shape):
    """A type with a name, which may hold itself. So what it is made of is read only when first needed."""

    def __init__(self, name: str) -> None:
        self.name = name

    def schema(self, definitions: Definitions) -> Schema:
        if self not in definitions.names:
            name = self.name if self.name not in definitions.schemas else f"{self.name}{len(definitions.schemas)}"
            definitions.names[self] = name
            definitions.schemas[name] = {}
            definitions.schemas[name] = self.definition(definitions)
        return {"$ref": f"#/$defs/{definitions.names[self]}"}

    def definition(self, definitions: Definitions) -> Schema:
        raise NotImplementedError


class Alias(Named):
    """What a `type` statement defines."""

    def __init__(self, name: str, read: Callable[[], Shape]) -> None:
        super().__init__(name)
        self.expected = f"a {name}"
        self._read = read

    @cached_property
    def _shape(self) -> Shape:
        return self._read()

    def convert(self, value: Any, conversion: Conversion) -> Any:
        return conversion.part(self._shape, value)

    def definition(self, definitions: Definitions) -> Schema:
        return self._shape.schema(definitions)

    def distance(self, value: Any) -> float:
        return self._shape.distance(value)


class Described(Shape):
    """`Annotated[int, "How many"]`."""

    def __init__(self, shape: Shape, description: str) -> None:
        self.expected = shape.expected
        self._shape = shape
        self._description = description

    def convert(self, value: Any, conversion: Conversion) -> Any:
        return conversion.part(self._shape, value)

    def schema(self, definitions: Definitions) -> Schema:
        return {**self._shape.schema(definitions), "description": self._description}

    def distance(self, value: Any) -> float:
        return self._shape.distance(value)
