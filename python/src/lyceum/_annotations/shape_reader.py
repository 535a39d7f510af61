"""Turns an annotation into its shape."""

import dataclasses
from collections import Counter, abc, deque
from functools import lru_cache, partial
from types import UnionType
from typing import Annotated, Any, Final, Literal, NewType, NotRequired, Required, TypeVar, Union, get_args, get_origin

from .._wire.value_writer import Addressed
from .containers import Alias, Alternatives, Described, Entries, FixedItems, Items
from .numpy_shapes import array_like_shape, numpy_shape_of
from .pydantic_shapes import PydanticShape, has_constraints, is_for_pydantic
from .records import Dataclass, NamedItems, TypedDictionary
from .scalars import Address, Choice, scalar_of
from .shape import ANYTHING, Shape

_COLLECTIONS: tuple[type, ...] = (list, tuple, set, frozenset, deque, abc.Iterable, abc.Collection)
_COLLECTIONS += (abc.Sequence, abc.MutableSequence, abc.Set, abc.MutableSet)


def shape_of(annotation: Any, variables: abc.Mapping[object, Shape] | None = None) -> Shape:
    """`variables` has the shapes that the type variables of a generic class stand for."""
    inner = partial(shape_of, variables=variables)
    origin: Any = get_origin(annotation) or annotation
    args = get_args(annotation)
    if isinstance(annotation, TypeVar):
        return (variables or {}).get(annotation, ANYTHING)
    if isinstance(annotation, NewType):
        return inner(annotation.__supertype__)
    if origin is Annotated:
        shape = inner(args[0])
        if has_constraints(args[1:]):
            shape = PydanticShape(annotation, shape.expected, inner)
        texts = [each for each in args[1:] if isinstance(each, str)]
        return Described(shape, texts[-1]) if texts else shape
    if args and (origin in (Final, Required, NotRequired) or getattr(origin, "_name", None) == "ReadOnly"):
        return inner(args[0])
    if origin is Literal:
        return Choice(args)
    if origin is Union or origin is UnionType:
        if Any in args or object in args:
            return ANYTHING
        array = array_like_shape(args)
        return Alternatives([array, ANYTHING] if array else [inner(each) for each in args])
    if type(origin).__name__ == "TypeAliasType":
        return _named(origin, tuple(map(inner, args)))
    if annotation is None:
        return inner(type(None))
    return _class_shape(annotation, origin, args, inner) if isinstance(origin, type) else ANYTHING


def _class_shape(annotation: Any, cls: Any, args: tuple[Any, ...], inner: abc.Callable[[Any], Shape]) -> Shape:
    if issubclass(cls, Addressed):
        return Address(cls, (get_origin(args[0]) or args[0]) if args else None)
    # Any exception arrives as a RemoteError.
    if issubclass(cls, BaseException):
        return ANYTHING
    if is_for_pydantic(cls):
        return _named(annotation, ())
    if _record_kind(cls):
        return _named(cls, tuple(map(inner, args)))
    if cls is tuple and hasattr(annotation, "__args__") and ... not in args:
        # An unpacked part, as in `tuple[int, *tuple[str, ...]]`, leaves the length open.
        is_open = any(repr(each).startswith(("*", "typing.Unpack")) for each in args)
        return Items(tuple, ANYTHING) if is_open else FixedItems([inner(each) for each in args])
    if cls in _COLLECTIONS:
        return Items(cls, inner(args[0]) if args else ANYTHING)
    if issubclass(cls, abc.Mapping) and cls.__module__ in ("builtins", "collections", "collections.abc"):
        key, value, *_ = (*args, int if cls is Counter else Any, Any)
        return Entries(cls, inner(key) if args else ANYTHING, inner(value))
    return numpy_shape_of(cls, args) or scalar_of(cls) or ANYTHING


def _record_kind(cls: type) -> type[Dataclass | TypedDictionary | NamedItems] | None:
    if dataclasses.is_dataclass(cls):
        return Dataclass
    if issubclass(cls, dict) and hasattr(cls, "__required_keys__"):
        return TypedDictionary
    return NamedItems if issubclass(cls, tuple) and hasattr(cls, "_field_defaults") else None


@lru_cache(maxsize=4096)
def _named(named: Any, args: tuple[Shape, ...]) -> Shape:
    """Gives the same shape each time, which is how a type that holds itself comes to an end."""
    if not isinstance(named, type) and hasattr(named, "__value__"):
        variables = dict(zip(named.__type_params__, args, strict=False))
        return Alias(named.__name__, lambda: shape_of(named.__value__, variables))
    cls: Any = get_origin(named) or named
    if is_for_pydantic(cls) or not (kind := _record_kind(cls)):
        return PydanticShape(named, f"a {cls.__name__}", shape_of)
    return kind(cls, partial(shape_of, variables=_variables_of(cls, args)))


def _variables_of(cls: type, args: abc.Sequence[Shape]) -> dict[object, Shape]:
    """What a class's type variables stand for, and those of its bases, as in `class Orders(Page[Order])`."""
    own = dict(zip(getattr(cls, "__parameters__", ()), args, strict=False))
    inherited: dict[object, Shape] = {}
    for base in getattr(cls, "__orig_bases__", ()):
        if isinstance(origin := get_origin(base), type) and _record_kind(origin):
            given = [shape_of(each, own) for each in get_args(base)]
            inherited |= _variables_of(origin, given)
    return inherited | own
