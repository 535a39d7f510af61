"""Decodes CBOR, the binary format in which values travel, into Python values."""

import sys
from array import array
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from functools import partial
from io import BytesIO
from typing import Any

import cbor2

from .._errors import LyceumError, RemoteError, malformed
from .limits import MAX_DEPTH
from .value_writer import EPOCH, TYPED_ARRAYS

Binder = Callable[[str, Any], object]
"""Turns the kind and the address of a handle or a task into an object on the receiver's connection."""

# Big integers, shared values and sets, which cbor2 reads as the protocol means them.
_LIBRARY_TAGS = (2, 3, 28, 29, 258)
_UNDEFINED = b"\xf7"


class _Decoders(dict[int, Any]):
    """Keeps cbor2 from reading the many tags that it knows and the protocol does not."""

    def __missing__(self, tag: int) -> Any:
        raise KeyError(tag) if tag in _LIBRARY_TAGS else ValueError(f"it has the unknown CBOR tag {tag}")


def _date(milliseconds: float, digits: int = 0) -> datetime:
    try:
        return EPOCH + timedelta(milliseconds=round(milliseconds, digits))
    except (OverflowError, ValueError):
        message = "A date is invalid or outside the years 1 to 9999, and Python can't hold it. Send a number instead."
        raise LyceumError("UNSERIALIZABLE", message) from None


def _bytes(content: object) -> bytes:
    if not isinstance(content, bytes):
        raise ValueError("a tag's content is not bytes")
    return content


def _typed_array(code: str, content: object, _immutable: bool) -> "array[Any]":
    items = array(code, _bytes(content))
    if sys.byteorder == "big":
        items.byteswap()
    return items


@cbor2.shareable_decoder
def _map(immutable: bool) -> tuple[Any, Callable[[Any], Any]]:
    # It exists before its content does, since it may hold itself.
    entries: dict[Any, Any] = {}

    def fill(content: Any) -> Any:
        entries.update(content.items())
        return content if immutable else entries

    return entries, fill


def fill_error(error: RemoteError, parts: Mapping[str, Any]) -> RemoteError:
    """Gives an error the parts that were taken from another."""
    error.name, error.message = error.args = str(parts.get("name", "Error")), str(parts.get("message", ""))
    stack, fields, cause = parts.get("stack"), parts.get("fields"), parts.get("cause")
    error.stack = stack if isinstance(stack, str) else ""
    error.fields = dict(fields) if isinstance(fields, Mapping) else {}
    if isinstance(cause, BaseException):
        error.__cause__ = cause
    elif "cause" in parts:
        error.fields["cause"] = cause
    return error


def _named(bind: Binder | None) -> Any:
    @cbor2.shareable_decoder
    def begin(_immutable: bool) -> tuple[Any, Callable[[Any], Any]]:
        # Of these kinds only an error can hold itself.
        error = RemoteError("Error", "")
        return error, partial(finish, error)

    def finish(error: RemoteError, pair: Any) -> Any:
        name, content = pair
        match name:
            case "Handle" | "Group" | "Task" if bind:
                return bind(name, content)
            case "Error":
                return fill_error(error, content)
            case "Date":
                return _date(content, digits=3)
            case "Utf16":
                return _bytes(content).decode("utf-16-le", "surrogatepass")
            case "ArrayBuffer" | "DataView":
                return _bytes(content)
            case "Boxed":
                return content
        raise ValueError("it holds a kind of value that is unknown, or that can't be here")

    return begin


_DECODERS: dict[int, Any] = {
    1: lambda seconds, _: _date(seconds * 1000),
    27: _named(None),
    68: lambda content, _: _bytes(content),
    259: _map,
    21066: lambda pair, _: f"/{pair[0]}/{pair[1]}",
    **{tag: partial(_typed_array, code) for code, tag in TYPED_ARRAYS.items()},
}


def _without_undefined(value: Any) -> Any:
    """Python has only `None` for `null` and `undefined`. Containers change in place, since they may be shared."""
    root = [value]
    todo: list[Any] = [root]
    seen: set[int] = set()
    while todo:
        holder = todo.pop()
        if id(holder) in seen:
            continue
        seen.add(id(holder))
        if isinstance(holder, set):
            if cbor2.undefined in holder:
                holder.remove(cbor2.undefined)
                holder.add(None)
            continue
        if isinstance(holder, dict) and cbor2.undefined in holder:
            holder[None] = holder.pop(cbor2.undefined)
        if isinstance(holder, RemoteError):
            todo += [holder.fields, holder.__cause__ or holder]
            continue
        for key, item in holder.items() if isinstance(holder, dict) else enumerate(holder):
            if item is cbor2.undefined:
                holder[key] = None
            elif isinstance(item, list | dict | set | RemoteError):
                todo.append(item)
    return root[0]


class Reader:
    """Reads values that follow each other."""

    def __init__(self, data: bytes, bind: Binder | None = None) -> None:
        self._data = data
        self._file = BytesIO(data)
        self._decoders = _Decoders(_DECODERS)
        if bind:
            self._decoders[27] = _named(bind)

    @property
    def done(self) -> bool:
        return self._file.tell() >= len(self._data)

    @property
    def rest(self) -> bytes:
        """The bytes after the values read so far."""
        return self._data[self._file.tell() :]

    def next(self, keep_undefined_items: bool = False) -> Any:
        """With `keep_undefined_items`, an item of the outermost array that is `undefined` does not become None."""
        start = self._file.tell()
        # A level of the value takes up to four here: the mark that it is shared, a tag, its pair and its content.
        decoder = cbor2.CBORDecoder(
            self._file, semantic_decoders=self._decoders, max_depth=4 * MAX_DEPTH + 8, allow_indefinite=False
        )
        try:
            value = decoder.decode()
        except Exception as error:
            cause = error.__cause__ or error
            if isinstance(cause, LyceumError) and cause.code == "UNSERIALIZABLE":
                raise cause from None
            if "unhashable" in str(cause):
                message = f"A set or the keys of a Map hold what Python can't hash ({cause}). Send an array instead."
                raise LyceumError("UNSERIALIZABLE", message) from None
            raise malformed(str(cause)) from None
        if self._data.find(_UNDEFINED, start, self._file.tell()) < 0:
            return value
        if keep_undefined_items and isinstance(value, list):
            cleaned = _without_undefined(list(value))
            return [old if old is cbor2.undefined else new for old, new in zip(value, cleaned, strict=True)]
        return _without_undefined(value)


def decode_value(data: bytes, bind: Binder | None = None, *, keep_undefined_items: bool = False) -> Any:
    """Decodes exactly one value."""
    reader = Reader(data, bind)
    value = reader.next(keep_undefined_items)
    if not reader.done:
        raise malformed("there are bytes after its value")
    return value
