"""The shapes of classes with named fields: dataclasses, typed dicts and named tuples."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple, NotRequired, Required, get_origin

from .._errors import message_of
from .containers import Named, tuple_schema
from .docstrings import read_docstring
from .hints import field_hint
from .shape import Conversion, Definitions, Mismatch, Schema, Shape, default_of


class _Field(NamedTuple):
    shape: Shape
    is_required: bool
    default: object = dataclasses.MISSING


def distance_by_keys(value: object, names: Collection[str]) -> float:
    """Of the records in a union, the nearest has a field for each of the value's keys, and the fewest fields more."""
    if not isinstance(value, Mapping):
        return 1
    unknown = sum(key not in names for key in value)
    return 2 * unknown + sum(name not in value for name in names) / (len(names) + 1)


class _Record(Named):
    def __init__(self, cls: Any, shape_of: Callable[[Any], Shape]) -> None:
        super().__init__(cls.__name__)
        self.expected = f"an object ({cls.__name__})"
        self._cls = cls
        self._shape_of = shape_of

    @cached_property
    def _fields(self) -> dict[str, _Field]:
        raise NotImplementedError

    def distance(self, value: Any) -> float:
        return distance_by_keys(value, self._fields)

    def definition(self, definitions: Definitions) -> Schema:
        # A dataclass with no docstring gets its signature as one.
        text = self._cls.__doc__ or ""
        docstring = read_docstring("" if text.startswith(f"{self._cls.__name__}(") else text)
        properties = {
            name: {**docstring.of(name), **field.shape.schema(definitions), **default_of(field.default)}
            for name, field in self._fields.items()
        }
        required = [name for name, field in self._fields.items() if field.is_required]
        return {"type": "object", **docstring.description, "properties": properties, "required": required}

    def _convert_fields(self, value: Any, conversion: Conversion) -> dict[str, Any]:
        """Keys that name no field are passed over: the sender may have a subclass, or a newer version of the class."""
        if not isinstance(value, Mapping):
            raise self.mismatch(value)
        fields = {}
        for name, field in self._fields.items():
            if name not in value:
                if field.is_required:
                    raise Mismatch("is missing", f".{name}")
            elif value[name] is not None or field.is_required or conversion.allows_none(field.shape):
                fields[name] = conversion.part(field.shape, value[name], f".{name}")
            # Otherwise it counts as left out, since JavaScript's `undefined` arrives as None.
        return fields


class Dataclass(_Record):
    @cached_property
    def _fields(self) -> dict[str, _Field]:
        return {
            field.name: _Field(
                self._shape_of(field_hint(self._cls, field.name, field.type)),
                field.init and field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING,
                field.default,
            )
            for field in dataclasses.fields(self._cls)
        }

    @cached_property
    def _constructor_names(self) -> set[str]:
        return set(inspect.signature(self._cls).parameters)

    def convert(self, value: Any, conversion: Conversion) -> Any:
        fields = self._convert_fields(value, conversion)
        names = self._constructor_names
        # What else a constructor takes, such as an InitVar, has not travelled. Whole fields show its effect already.
        is_restored = len(fields) == len(self._fields) and not names <= fields.keys()
        given = {} if is_restored else {name: each for name, each in fields.items() if name in names}
        try:
            instance = object.__new__(self._cls) if is_restored else self._cls(**given)
        except Exception as error:
            raise Mismatch(f"is no valid {self.name}: {message_of(error)}") from None
        for name in fields.keys() - given.keys():
            object.__setattr__(instance, name, fields[name])
        return instance


class TypedDictionary(_Record):
    @cached_property
    def _fields(self) -> dict[str, _Field]:
        fields = {}
        for name, annotation in self._cls.__annotations__.items():
            hint = field_hint(self._cls, name, annotation)
            # The class's own list of required keys is wrong where annotations are text.
            marker: object = get_origin(hint)
            is_required = marker is Required or (marker is not NotRequired and name in self._cls.__required_keys__)
            fields[name] = _Field(self._shape_of(hint), is_required)
        return fields

    def convert(self, value: Any, conversion: Conversion) -> Any:
        fields = self._convert_fields(value, conversion)
        return {key: fields.get(key, each) for key, each in value.items() if key in fields or key not in self._fields}


class NamedItems(_Record):
    """A named tuple, which travels as a list."""

    def __init__(self, cls: Any, shape_of: Callable[[Any], Shape]) -> None:
        super().__init__(cls, shape_of)
        self.expected = f"a list ({', '.join(cls._fields)})"

    @cached_property
    def _fields(self) -> dict[str, _Field]:
        annotations = getattr(self._cls.__new__, "__annotations__", {})
        return {
            name: _Field(
                self._shape_of(field_hint(self._cls, name, annotations.get(name, Any))),
                name not in self._cls._field_defaults,
            )
            for name in self._cls._fields
        }

    def convert(self, value: Any, conversion: Conversion) -> Any:
        if isinstance(value, list | tuple) and len(value) <= len(self._fields):
            value = dict(zip(self._fields, value, strict=False))
        return self._cls(**self._convert_fields(value, conversion))

    def definition(self, definitions: Definitions) -> Schema:
        items = [{**field.shape.schema(definitions), "title": name} for name, field in self._fields.items()]
        return tuple_schema(items, sum(field.is_required for field in self._fields.values()))
