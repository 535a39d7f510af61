"""Encodes Python values as CBOR, the binary format in which they travel, and refuses those that can't travel."""

import dataclasses
import sys
import traceback
from array import array
from collections import deque
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime, timedelta
from enum import Enum
from io import BytesIO
from pathlib import Path
from typing import Any, NoReturn, Self

import cbor2
from cbor2 import CBORTag

from .._errors import ErrorCode, LyceumError, RemoteError, message_of
from .limits import ENCODING_SLACK, MAX_DEPTH, Limits
from .plain_forms import library_form, text_form

MAX_SAFE_INTEGER = 2**53 - 1
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# The little-endian tags of RFC 8746, by the `array` type code of the same size.
TYPED_ARRAYS = {"H": 69, "I": 70, "Q": 71, "b": 72, "h": 77, "i": 78, "q": 79, "f": 85, "d": 86}

_ARRAY, _MAP, _TAG = 4, 5, 6
_COMMON = {type(None), bool, int, float, str}
_PLAIN = {*_COMMON, list, tuple, dict, bytes}
_CONTAINERS = (list, tuple, deque, Mapping, set, frozenset, BaseException)
_LONG_CODES = {"l": "q", "L": "Q"} if array("l").itemsize == 8 else {"l": "i", "L": "I"}
_PACKAGE = Path(__file__).parent.parent


class Addressed:
    """Travels as an address: a handle or a task. It never changes, so a copy of it is the thing itself."""

    def _reference(self) -> tuple[str, Any]:
        raise NotImplementedError

    def _of_class(self, cls: Any) -> "Addressed":
        """The same address, knowing the class of its agent."""
        return self

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{self!r} belongs to a connection, and can't be pickled. Store its id, or pass it in a call.")


class _Refusal(Exception):
    def __init__(self, code: ErrorCode, problem: str) -> None:
        self.code: ErrorCode = code
        self.problem = problem
        self.path = ""


class _Writer:
    """Walks a value, so that cbor2 writes only what the protocol allows."""

    def __init__(self, room: float, shared: set[int], forms: dict[int, tuple[object, object]]) -> None:
        self.repeated: set[int] = set()
        self._file = BytesIO()
        self._encoder = cbor2.CBOREncoder(self._file)
        # Counts down by a lower bound of the size, so that a huge value is refused before it is copied.
        self._room = room
        self._shared = shared
        # Each value that stands in as plain data, with that data. Both passes must meet the same objects.
        self._forms = forms
        self._numbers: dict[int, int] = {}
        # Holding the objects keeps their ids from being used again.
        self._seen: dict[int, object] = {}

    def write(self, value: object) -> bytes:
        self._value(value, 0)
        return self._file.getvalue()

    def _value(self, value: Any, depth: int) -> None:
        # One frame a level, or the deepest value allowed would pass Python's recursion limit.
        self._spend(1)
        encoder = self._encoder
        if type(value) not in _PLAIN:
            value = self._plain_form(value)
        if type(value) in _COMMON or not (isinstance(value, _CONTAINERS) or _is_record(value)):
            encoder.encode(self._leaf(value))
            return
        if self._is_repeat(value):
            return
        if depth > MAX_DEPTH:
            raise _Refusal("TOO_LARGE", f"is nested more than {MAX_DEPTH} levels deep. Flatten it")
        step: Any = None
        try:
            if isinstance(value, list | tuple | deque | set | frozenset):
                if isinstance(value, set | frozenset):
                    encoder.encode_length(_TAG, 258)
                encoder.encode_length(_ARRAY, len(value))
                for step, item in enumerate(value):  # noqa: B007
                    self._value(item, depth + 1)
                return
            fields = _fields_of(value)
            if isinstance(value, BaseException):
                encoder.encode_length(_TAG, 27)
                encoder.encode_length(_ARRAY, 2)
                encoder.encode("Error")
            elif not all(isinstance(key, str) or text_form(key) for key in fields):
                encoder.encode_length(_TAG, 259)
            encoder.encode_length(_MAP, len(fields))
            for step, item in fields.items():
                self._value(step, depth + 1)
                self._value(item, depth + 1)
        except _Refusal as refusal:
            refusal.path = f"[{step!r}]{refusal.path}"
            raise

    def _plain_form(self, value: object) -> object:
        if isinstance(value, Enum):
            value = value.value
        if _is_record(value):
            return value
        if id(value) in self._forms:
            return self._forms[id(value)][1]
        try:
            form = library_form(value, self._room)
        except MemoryError:
            raise _Refusal("TOO_LARGE", "") from None
        if form is value:
            return text_form(value) or value
        # The form of a model with one root value, or of a secret, may need a form in turn.
        form = self._plain_form(form)
        if isinstance(form, _CONTAINERS):
            self._forms[id(value)] = value, form
        return form

    def _is_repeat(self, value: object) -> bool:
        """Writes the reference to a container that was met before, or the mark of one that will be met again."""
        identity = id(value)
        if identity in self._seen:
            self.repeated.add(identity)
            self._encoder.encode(CBORTag(29, self._numbers.get(identity, 0)))
            return True
        # Python shares equal constants at will, which must not turn into shared arrays.
        if isinstance(value, BaseException) or not isinstance(value, Hashable):
            self._seen[identity] = value
        if identity in self._shared:
            self._numbers[identity] = len(self._numbers)
            self._encoder.encode_length(_TAG, 28)
        return False

    def _leaf(self, value: object) -> Any:
        if value is None or value is cbor2.undefined or isinstance(value, bool):
            return value
        if isinstance(value, str):
            return self._text(str.__str__(value))
        if isinstance(value, int):
            if abs(value) <= MAX_SAFE_INTEGER:
                return int(value)
            size = value if value > 0 else -1 - value
            return CBORTag(2 if value > 0 else 3, size.to_bytes((size.bit_length() + 7) // 8))
        if isinstance(value, float):
            return float(value)
        if isinstance(value, bytes | bytearray | memoryview):
            self._spend(memoryview(value).nbytes)
            return bytes(value)
        if isinstance(value, array) and value.typecode not in "uw":
            return self._array(value)
        if isinstance(value, datetime):
            return _date(value)
        if isinstance(value, Addressed):
            return CBORTag(27, list(value._reference()))
        of_items = f" of {value.dtype}" if hasattr(value, "dtype") else ""
        problem = f"is a {type(value).__name__}{of_items}. Only data and handles can travel: leave it out or convert it"
        raise _Refusal("UNSERIALIZABLE", problem)

    def _text(self, text: str) -> Any:
        self._spend(len(text))
        try:
            if not text.isascii():
                text.encode()
        except UnicodeEncodeError:
            # UTF-8 has no form for half a surrogate pair.
            return CBORTag(27, ["Utf16", text.encode("utf-16-le", "surrogatepass")])
        return text

    def _array(self, items: "array[Any]") -> Any:
        self._spend(len(items) * items.itemsize)
        if sys.byteorder == "big":
            items = items[:]
            items.byteswap()
        tag = TYPED_ARRAYS.get(_LONG_CODES.get(items.typecode, items.typecode))
        return CBORTag(tag, items.tobytes()) if tag else items.tobytes()

    def _spend(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise _Refusal("TOO_LARGE", "")


def _is_record(value: object) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type | Addressed)


def _fields_of(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, BaseException):
        return error_parts(value)
    if isinstance(value, Mapping):
        return value
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _date(value: datetime) -> CBORTag:
    milliseconds, rest = divmod(value - EPOCH, timedelta(milliseconds=1))
    # JavaScript cuts the fraction off this form, whereas it would round that of tag 1, perhaps into the next day.
    # Within these years a float holds every microsecond, and cutting goes back in time.
    if rest and EPOCH <= value < datetime(2200, 1, 1, tzinfo=UTC):
        return CBORTag(27, ["Date", (value - EPOCH) / timedelta(milliseconds=1)])
    if not datetime(1000, 1, 1, tzinfo=UTC) <= value < datetime(5000, 1, 1, tzinfo=UTC):
        return CBORTag(27, ["Date", milliseconds])
    return CBORTag(1, milliseconds / 1000 if milliseconds % 1000 else milliseconds // 1000)


def error_parts(error: BaseException) -> dict[str, Any]:
    """An exception as plain data. Its stack is written as JavaScript's, which the other side's tools can show."""
    name, message = type(error).__name__, message_of(error)
    if isinstance(error, RemoteError):
        name, stack, fields = error.name, error.stack, error.fields
    else:
        frames = [each for each in traceback.extract_tb(error.__traceback__) if not _is_ours(each.filename)]
        lines = [f"\n    at {each.name} ({each.filename}:{each.lineno})" for each in reversed(frames)]
        stack = f"{name}: {message}{''.join(lines)}"
        fields = {key: item for key, item in vars(error).items() if not key.startswith("_") and key != "message"}
        if isinstance(error, BaseExceptionGroup):
            fields["errors"] = error.exceptions
    parts: dict[str, Any] = {"name": name, "message": message, "stack": stack, "fields": fields}
    if error.__cause__:
        parts["cause"] = error.__cause__
    return parts


def _is_ours(path: str) -> bool:
    return Path(path).is_relative_to(_PACKAGE)


def encode_value(
    value: object, what: str = "value", max_bytes: float = Limits.max_value_bytes, *, as_shared: bool = False
) -> bytes:
    """Encodes one value. `what` names it in the error for a part that can't travel.

    `as_shared` gives a list the tag of a shared value, although nothing refers to it.
    """
    room = max_bytes + ENCODING_SLACK
    try:
        shared = {id(value)} if as_shared else set()
        forms: dict[int, tuple[object, object]] = {}
        writer = _Writer(room, shared, forms)
        data = writer.write(value)
        # An object's first appearance must be marked, and only now is it known which ones come again.
        if writer.repeated:
            data = _Writer(room, shared | writer.repeated, forms).write(value)
        if len(data) <= room:
            return data
    except _Refusal as refusal:
        if refusal.problem:
            raise LyceumError(refusal.code, f"{(what + refusal.path)[:200]} {refusal.problem}.") from None
    except RecursionError:
        raise LyceumError("TOO_LARGE", f"{what} is nested too deeply for Python's stack. Flatten it.") from None
    except Exception as error:
        raise LyceumError("UNSERIALIZABLE", f"{what} raised when read ({message_of(error)}). Convert it.") from error
    fix = "Stream it in pieces, or raise limits.max_value_bytes"
    raise LyceumError("TOO_LARGE", f"{what} takes more than the limit of {max_bytes} bytes. {fix}.")
