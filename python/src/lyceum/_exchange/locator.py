"""Finding where calls to an agent can go."""

from __future__ import annotations

import asyncio
import json
import re
from typing import TYPE_CHECKING, NamedTuple

from .._errors import LyceumError, malformed, quote, terminated, unknown_agent
from .._wire.envelope import FORMAT, check_format
from .._wire.json_values import read_json_object
from .registry import Record, Registry, ending_of

if TYPE_CHECKING:
    from .exchange import Exchange

# An agent that is there and idle answers well within this.
_PROMPT = 0.05
_HELLO_TIMEOUT = 1


class Place(NamedTuple):
    """A channel if the agent is online, else only its mailbox."""

    type: str
    mailbox: str
    channel: str | None = None
    record: Record | None = None


async def locate(exchange: Exchange, id: str, address: str) -> Place | None:
    """Gives nothing if the agent is busy or just starting, and must be asked again."""
    bus = exchange.bus
    greeting = json.dumps({"v": FORMAT, "hello": address}).encode()
    hello = bus.spawn(bus.request(exchange.subjects.agent(id), greeting, _HELLO_TIMEOUT))
    await asyncio.wait([hello], timeout=_PROMPT)
    if hello.done() and not isinstance(answer := hello.result(), str):
        return read_welcome(id, answer.data)

    lookup = bus.spawn(_mailbox_of(exchange.registry, id))
    await asyncio.wait([hello, lookup], return_when=asyncio.FIRST_COMPLETED)
    if not hello.done():
        try:
            if place := lookup.result():
                return place
        except LyceumError as error:
            # A caller with no right to read the registry can still reach an agent that is slow to answer.
            if error.code != "UNAVAILABLE":
                raise
    if not isinstance(answer := await hello, str):
        return read_welcome(id, answer.data)
    if not (place := await lookup):
        await asyncio.sleep(0.01)
    return place


async def _mailbox_of(registry: Registry, id: str) -> Place | None:
    record = await registry.read(id)
    if not record:
        raise unknown_agent(id)
    if record["status"] == "terminated":
        raise terminated(id, ending_of(record))
    return None if await registry.is_online(record) else Place(record["type"], record["mailbox"], record=record)


def read_welcome(id: str, data: bytes) -> Place:
    answer = read_json_object(data)
    if isinstance(error := answer.get("error"), dict):
        raise LyceumError(error.get("code", "PROTOCOL"), str(error.get("message")))
    check_format(answer, f"Agent {quote(id)}")
    type, mailbox, channel = answer.get("type"), answer.get("mailbox"), answer.get("channel")
    if (
        isinstance(type, str)
        and isinstance(mailbox, str)
        and re.fullmatch(r"\w+", mailbox, re.ASCII)
        and (channel is None or re.fullmatch(r"\w+-\d+", str(channel), re.ASCII))
    ):
        return Place(type, mailbox, channel)
    raise malformed(f"the answer of agent {quote(id)} to a hello is not a welcome")
