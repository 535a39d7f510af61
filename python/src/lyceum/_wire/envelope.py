"""Encodes and checks what surrounds a value on the wire: a frame's head, a call's terms, and the format version."""

import re
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypedDict, cast

import cbor2

from .._errors import LyceumError, malformed
from .limits import MAX_CHAIN
from .option_checks import MAX_NAME_BYTES, is_name, is_number
from .value_reader import Reader

FORMAT = 1
"""The major version of the wire and of every stored format."""

# What a stream's producer may send before its reader gives any credit.
FIRST_CREDIT_ITEMS = 16
FIRST_CREDIT_BYTES = 2 * 1024 * 1024

Headers = dict[str, str]
"""Trace context and the like, by names in lower case."""

_ADDRESS = re.compile(r"[\w%@:-]{1,800}\.[\w-]{1,32}\.\d{1,15}-\d{1,15}", re.ASCII)


class Kind(IntEnum):
    """The first item of a frame's head."""

    CALL = 0
    CANCEL = 1
    CREDIT = 2
    BARRIER = 3
    RESULT = 10
    THROWN = 11
    FAILED = 12
    TAKEN = 13
    QUEUED = 14
    STREAM = 15
    ITEMS = 16
    CLOSING = 17
    CLEARED = 18


class Terms(TypedDict, total=False):
    """What a call says about itself besides its action and arguments. Times are in milliseconds."""

    source: str
    parent: str
    id: str
    timeout: float
    left: float
    """The time that was left when the call was stored in a mailbox."""
    deadline: float
    """The same by the sender's clock, for release 0.1. It counts only where `left` is missing."""
    oneWay: bool
    durable: bool
    urgent: bool
    """The call fails if the agent is offline, and does not wait in the mailbox."""
    after: int
    """The sequence number of the sender's last mailbox message, which the agent must start before this call."""
    chain: list[list[str]]
    """The calls that wait for this one, each as agent id, call id and method. It reveals deadlocks."""
    quiet: bool
    """The call makes no spans or metrics."""


class Frame(NamedTuple):
    kind: int
    call: int
    details: list[Any]
    body: bytes

    def detail(self, index: int) -> Any:
        return self.details[index] if index < len(self.details) else None


def encode_frame(kind: Kind, call: int, *details: object, body: bytes = b"") -> bytes:
    return cbor2.dumps([kind.value, call, *details]) + body


def read_frame(data: bytes) -> Frame:
    reader = Reader(data)
    head = reader.next()
    if not isinstance(head, list) or len(head) < 2 or not (is_number(head[0]) and is_number(head[1])):
        raise malformed("it does not begin with a kind and a call number")
    return Frame(int(head[0]), int(head[1]), head[2:], reader.rest)


def _is_flag(value: object) -> bool:
    return isinstance(value, bool)


def _is_chain_entry(entry: object) -> bool:
    if not isinstance(entry, list) or len(entry) != 3:
        return False
    return all(isinstance(text, str) and len(text) <= 4 * MAX_NAME_BYTES for text in entry)


_TERM_CHECKS: dict[str, Callable[[Any], bool]] = {
    "source": is_name,
    "parent": is_name,
    "id": is_name,
    "timeout": is_number,
    "left": is_number,
    "deadline": is_number,
    "oneWay": _is_flag,
    "durable": _is_flag,
    "urgent": _is_flag,
    "after": lambda value: type(value) is int and abs(value) < 2**53,
    "chain": lambda value: isinstance(value, list) and len(value) <= MAX_CHAIN and all(map(_is_chain_entry, value)),
    "quiet": _is_flag,
}


def read_terms(given: object) -> Terms:
    """Checks the terms that a peer sent. Unknown fields are left out."""
    if given is None:
        return {}
    if not isinstance(given, dict):
        raise malformed("a call's terms are not a map")
    terms = {key: value for key, value in given.items() if value is not None and key in _TERM_CHECKS}
    for key, value in terms.items():
        if not _TERM_CHECKS[key](value):
            raise malformed(f'its field "{key}" has the wrong type or size')
    return cast(Terms, terms)


def read_action(given: object) -> str:
    if not is_name(given):
        raise malformed('its "action" is not the name of an action')
    return given


def read_address(given: object) -> str:
    """Checks a caller's address, so that a peer can name no other subject for an answer."""
    if not isinstance(given, str) or not _ADDRESS.fullmatch(given):
        raise malformed("its sender's address is not valid")
    return given


def check_format(message: Any, what: str) -> dict[str, Any]:
    """Refuses a message or a stored record of another major version."""
    version = message.get("v") if isinstance(message, dict) else None
    if is_number(version) and version == FORMAT:
        return cast(dict[str, Any], message)
    got = f"version {version}" if is_number(version) else "no version"
    reads = f"this release of Lyceum reads version {FORMAT}"
    raise LyceumError("PROTOCOL", f"{what} has {got}, and {reads}. Use the same release on both sides.")
