"""The types that describe a message in a stream store, and where it is stored."""

from typing import NamedTuple, TypedDict

from ..._wire.envelope import Headers


class Parts(TypedDict):
    """Where the pieces of a message are that is too large for the server: under `key.0`, `key.1` and so on."""

    key: str
    count: int
    size: int


class StoredPosition(NamedTuple):
    sequence: int
    parts: Parts | None


class StoredMessage(NamedTuple):
    position: StoredPosition
    data: bytes
    """Empty when the message is in parts; `StreamStore.load` gives the bytes either way."""
    headers: Headers
    time: float
    """When the server stored it, as `time.time()` counts."""
    write: str | None
    """A random name of the write that stored it, by which a writer that had to retry knows its own message."""
