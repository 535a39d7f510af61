"""Has Pydantic check and describe its own models, types and constraints.

Pydantic is not a dependency: it is used only if the program has loaded it.
"""

import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from typing import Any, get_args, get_origin

from .._errors import LyceumError, message_of
from .._wire.json_values import to_json
from .._wire.value_writer import Addressed
from .numpy_shapes import numpy_shape_of
from .records import distance_by_keys
from .shape import Conversion, Definitions, Mismatch, Schema, Shape

# The errors with which a strict model refuses what can only travel as text or as a list.
_STRICT_ERRORS = {"is_instance_of", "tuple_type", "frozen_set_type", "dataclass_exact_type"}
_STRICT_ERRORS |= {"date_type", "time_type", "datetime_type", "time_delta_type"}


def is_for_pydantic(cls: type) -> bool:
    """Whether this is one of Pydantic's types, a model or a Pydantic dataclass. `BaseModel` itself names no fields."""
    if not (pydantic := sys.modules.get("pydantic")) or cls is pydantic.BaseModel:
        return False
    return hasattr(cls, "__get_pydantic_core_schema__") or hasattr(cls, "__pydantic_validator__")


def has_constraints(metadata: Iterable[object]) -> bool:
    """Whether the extras of an `Annotated` speak to Pydantic, as `Field(gt=0)` does."""
    packages = {type(each).__module__.partition(".")[0] for each in metadata}
    return "pydantic" in sys.modules and bool(packages & {"pydantic", "annotated_types"})


class PydanticShape(Shape):
    def __init__(self, annotation: Any, expected: str, shape_of: Callable[[Any], Shape]) -> None:
        self.expected = expected
        self._annotation = annotation
        self._shape_of = shape_of

    @cached_property
    def _adapter(self) -> Any:
        pydantic = sys.modules["pydantic"]
        try:
            return pydantic.TypeAdapter(self._annotation)
        except pydantic.PydanticSchemaGenerationError:
            return pydantic.TypeAdapter(self._annotation, config={"arbitrary_types_allowed": True})

    @cached_property
    def _helped_fields(self) -> list[tuple[str, str, Shape]]:
        """The fields that Pydantic can't read as they arrive: the key that each is written by, read by, and its shape."""
        return [
            (*_keys_of(name, field), self._shape_of(field.annotation if _needs_help(field.annotation) else Any))
            for name, field in _fields_of(self._annotation).items()
            if len(set(_keys_of(name, field))) > 1 or _needs_help(field.annotation)
        ]

    def convert(self, value: Any, conversion: Conversion) -> Any:
        if isinstance(value, Mapping) and self._helped_fields:
            value = dict(value)
            for written, read, shape in self._helped_fields:
                if read not in value and written in value:
                    value[read] = value.pop(written)
                # What does not fit is left to the model, whose validators may make something of it.
                with suppress(Mismatch, KeyError):
                    value[read] = conversion.part(shape, value[read])
        try:
            return self._validate(value)
        except sys.modules["pydantic"].ValidationError as error:
            first = error.errors()[0]
            path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in first["loc"])
            raise Mismatch(f"is invalid: {first['msg']}", path) from None
        except Exception as error:
            raise Mismatch(f"could not be validated: {message_of(error)}") from None

    def _validate(self, value: object) -> Any:
        try:
            return self._adapter.validate_python(value)
        except sys.modules["pydantic"].ValidationError as error:
            if any(each["type"] in _STRICT_ERRORS for each in error.errors()):
                with suppress(LyceumError):
                    return self._adapter.validate_json(to_json(value))
            raise

    def schema(self, definitions: Definitions) -> Schema:
        generator: Any = import_module("pydantic.json_schema").GenerateJsonSchema

        class Lenient(generator):  # type: ignore[misc]
            ignored_warning_kinds = frozenset({"skipped-choice", "non-serializable-default"})

            def handle_invalid_for_json_schema(self, *_: object) -> Schema:
                return {}

            def tagged_union_schema(self, schema: object) -> Schema:
                # The discriminator points into definitions, which are inlined later.
                return {
                    key: each for key, each in super().tagged_union_schema(schema).items() if key != "discriminator"
                }

        try:
            schema: Schema = self._adapter.json_schema(schema_generator=Lenient)
        except Exception:
            return {}
        definitions.schemas.update(schema.pop("$defs", {}))
        return schema

    def distance(self, value: Any) -> float:
        fields = _fields_of(self._annotation)
        return distance_by_keys(value, [_keys_of(*each)[0] for each in fields.items()]) if fields else 1


def _fields_of(annotation: object) -> dict[str, Any]:
    if not isinstance(annotation, type) or not is_for_pydantic(annotation):
        return {}
    return dict(getattr(annotation, "model_fields", None) or getattr(annotation, "__pydantic_fields__", {}))


def _keys_of(name: str, field: Any) -> tuple[str, str]:
    """The key that a field is written by, and one that it is read by."""
    aliases = getattr(field.validation_alias, "choices", [field.validation_alias])
    return field.serialization_alias or name, next((each for each in aliases if isinstance(each, str)), name)


def _needs_help(annotation: object, within: tuple[object, ...] = ()) -> bool:
    """Whether a type holds a NumPy value, a handle, or a model that reads a field by another key than it writes."""
    cls = get_origin(annotation) or annotation
    if annotation in within:
        return False
    if isinstance(cls, type) and (issubclass(cls, Addressed) or numpy_shape_of(cls, ())):
        return True
    fields = _fields_of(annotation)
    if any(len(set(_keys_of(*each))) > 1 for each in fields.items()):
        return True
    parts = [*get_args(annotation), *(field.annotation for field in fields.values())]
    if type(cls).__name__ == "TypeAliasType":
        parts.append(getattr(cls, "__value__", None))
    return any(_needs_help(part, (*within, annotation)) for part in parts)
