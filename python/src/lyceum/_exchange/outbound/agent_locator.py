"""Finds out where calls to an agent can go: to a channel if it is online, or else to its mailbox.

The caller sends the agent a "hello" request, and a running agent answers with a "welcome" that names a channel. If
no welcome comes promptly, the registry is read as well.
"""

import asyncio
import json
import re
from typing import NamedTuple

from ..._errors import LyceumError, malformed, quote
from ..._wire.envelope import FORMAT, check_format
from ..._wire.json_values import read_json_object
from ..registry.agent_errors import require_mailbox
from ..registry.agent_record import AgentRecord
from ..registry.key_starter import type_in
from ..services import ExchangeServices
from .outgoing_call import OutgoingCall

# An agent that is there and idle answers well within this.
_PROMPT_ANSWER = 0.05
_HELLO_TIMEOUT = 1
# These ask about an agent as it is, or stop it. Any other call starts a keyed agent.
_STARTS_NOTHING = {"$shutdown", "$inspect", "$waits"}


class AgentLocation(NamedTuple):
    """`channel` is set only if the agent is online and takes calls. `record` is set only if the registry was read."""

    type: str
    mailbox: str
    channel: str | None = None
    record: AgentRecord | None = None


async def locate_agent(services: ExchangeServices, id: str, address: str, call: OutgoingCall) -> AgentLocation | None:
    """Gives nothing if the agent is busy or just starting, and must be asked again. A key is started for `call`."""
    transport, keys = services.transport, services.keys
    may_start = type_in(id) is not None and call.action not in _STARTS_NOTHING
    greeting = json.dumps({"v": FORMAT, "hello": address}).encode()
    hello = transport.spawn(transport.request(services.subjects.agent(id), greeting, _HELLO_TIMEOUT))

    async def welcomed(data: bytes) -> AgentLocation | None:
        welcome = read_welcome(id, data)
        # A keyed agent that is stopping is about to start again, so even a call that may not use the mailbox waits.
        if welcome.channel or not (may_start and call.terms.get("urgent") and await keys.is_key(id)):
            return welcome
        await asyncio.sleep(0.01)
        return None

    await asyncio.wait([hello], timeout=_PROMPT_ANSWER)
    if hello.done() and not isinstance(answer := hello.result(), str):
        return await welcomed(answer.data)
    is_absent = hello.done() and hello.result() == "absent"
    if may_start and is_absent and await keys.start(id, call.headers):
        await asyncio.sleep(0.001)
        return None

    lookup = transport.spawn(_mailbox_of(services, id, call if may_start and not is_absent else None))
    await asyncio.wait([hello, lookup], return_when=asyncio.FIRST_COMPLETED)
    if not hello.done():
        try:
            if location := lookup.result():
                return location
        except LyceumError as error:
            # A caller with no right to read the registry can still reach an agent that is slow to answer.
            if error.code != "UNAVAILABLE":
                raise
    if not isinstance(answer := await hello, str):
        return await welcomed(answer.data)
    if not (location := await lookup):
        await asyncio.sleep(0.01)
    return location


async def _mailbox_of(services: ExchangeServices, id: str, start_for: OutgoingCall | None) -> AgentLocation | None:
    registry, keys = services.registry, services.keys
    record = await registry.read(id)
    if await registry.is_online(record):
        return None
    if start_for and await keys.is_key(id) and await keys.start(id, start_for.headers):
        return None
    return mailbox_location(id, record or await keys.register(id))


def mailbox_location(id: str, record: AgentRecord | None) -> AgentLocation:
    """The mailbox that an agent's record names. It raises if the agent is unknown or terminated."""
    record = require_mailbox(id, record)
    return AgentLocation(record["type"], record["mailbox"], record=record)


def read_welcome(id: str, data: bytes) -> AgentLocation:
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
        return AgentLocation(type, mailbox, channel)
    raise malformed(f"the answer of agent {quote(id)} to a hello is not a welcome")
