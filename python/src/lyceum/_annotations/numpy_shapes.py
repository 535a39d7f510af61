"""The shapes of NumPy's arrays and scalars. NumPy is not a dependency: it is used only if the program has loaded it."""

import sys
from array import array
from collections.abc import Mapping
from typing import Any, get_args, get_origin

from .._wire.plain_forms import NUMPY_KINDS
from .shape import Conversion, Definitions, Mismatch, Schema, Shape

_JSON_TYPES = {"b": "boolean", "i": "integer", "u": "integer", "f": "number", "U": "string"}


def numpy_shape_of(cls: type, args: tuple[Any, ...]) -> Shape | None:
    if not (numpy := sys.modules.get("numpy")):
        return None
    if issubclass(cls, numpy.generic):
        return _Numpy(numpy, cls, is_scalar=True)
    if not issubclass(cls, numpy.ndarray):
        return None
    # NDArray[float32] is ndarray[tuple[...], dtype[float32]].
    item = next(iter(get_args(args[1])), None) if len(args) == 2 else None
    item = get_origin(item) or item
    is_known = isinstance(item, type) and issubclass(item, numpy.generic)
    return _Numpy(numpy, item if is_known else numpy.generic, is_scalar=False)


def array_like_shape(members: tuple[Any, ...]) -> Shape | None:
    """The shape of an array, if the members of a union are those of `ArrayLike`."""
    numpy = sys.modules.get("numpy")
    is_array_like = any(getattr(get_origin(each), "__name__", "") == "_SupportsArray" for each in members)
    return numpy_shape_of(numpy.ndarray, ()) if numpy and is_array_like else None


class _Numpy(Shape):
    def __init__(self, numpy: Any, item: Any, *, is_scalar: bool) -> None:
        self._numpy = numpy
        self._item = item
        self._is_scalar = is_scalar
        # What other numbers are cast to. An abstract type such as `integer` names no size, and has none.
        concrete = numpy.float64 if item is numpy.floating else item
        self._dtype = numpy.dtype(concrete) if concrete in numpy.sctypeDict.values() else None
        of_items = "" if item is numpy.generic else f" of {item.__name__}"
        self.expected = f"a NumPy {item.__name__}" if is_scalar else f"an array{of_items}"

    def convert(self, value: Any, conversion: Conversion) -> Any:
        if not self._is_scalar and not isinstance(value, list | array | bytes | Mapping):
            raise self.mismatch(value)
        try:
            items = self._array_of(value)
        except (ValueError, TypeError, KeyError, OverflowError, SyntaxError):
            raise Mismatch(f"is not {self.expected}: its rows, shape or dtype do not fit its items") from None
        if items.dtype.kind not in NUMPY_KINDS or (self._is_scalar and items.ndim):
            raise self.mismatch(value)
        if not self._numpy.issubdtype(items.dtype, self._item):
            items = self._cast(items)
        return items[()] if self._is_scalar else items

    def _array_of(self, value: Any) -> Any:
        """It always copies, so that the array can be written to."""
        numpy = self._numpy
        if isinstance(value, bytes) and not self._is_scalar:
            return numpy.frombuffer(value, numpy.uint8).copy()
        if isinstance(value, array):
            # By name, since NumPy has two types of 64-bit integer, and the type code picks the unusual one.
            return numpy.array(value, numpy.dtype(value.typecode).name)
        if not isinstance(value, Mapping):
            return numpy.array(value)
        dtype, data = numpy.dtype(str(value["dtype"])), value["data"]
        flat = numpy.frombuffer(data, dtype.newbyteorder("<")) if isinstance(data, bytes) else numpy.asarray(data)
        return flat.astype(dtype).reshape(value["shape"])

    def _cast(self, items: Any) -> Any:
        """Numbers may lose digits to become floats, but become integers only if they stay the same."""
        numpy, dtype = self._numpy, self._dtype
        if dtype is not None and (items.size == 0 or (items.dtype.kind in "iuf" and dtype.kind in "iufc")):
            with numpy.errstate(all="ignore"):
                cast = items.astype(dtype)
            if items.size == 0 or dtype.kind in "fc" or numpy.array_equal(cast, items):
                return cast
        raise Mismatch(f"must be {self.expected}, but holds {items.dtype.name} values that do not fit")

    def schema(self, definitions: Definitions) -> Schema:
        name = self._dtype is not None and _JSON_TYPES.get(self._dtype.kind)
        item: Schema = {"type": name} if name else {}
        if self._is_scalar:
            return item
        return {"type": "array", "items": {"anyOf": [item, {"type": "array", "items": {}}]} if item else {}}

    def distance(self, value: Any) -> float:
        return 0 if isinstance(value, array) or (isinstance(value, Mapping) and "dtype" in value) else 1
