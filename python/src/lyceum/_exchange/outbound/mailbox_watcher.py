"""Watches the calls that wait in one agent's mailbox.

It fails those that can no longer be answered, and has durable ones stored again if their message is gone.
"""

import json
import time
from typing import Literal, Protocol

from ..._errors import CancelCode, LyceumError, quote
from ..._telemetry import log
from ..._wire.envelope import FORMAT
from ..._wire.mailbox_message import read_mailbox_message
from ..registry.agent_errors import abandoned, lost, mailbox_gone, not_online, terminated
from ..registry.agent_record import AgentRecord, ending_of
from ..services import ExchangeServices
from ..storage.stored_message import StoredMessage, StoredPosition
from .open_calls import OpenCalls
from .outgoing_call import OutgoingCall, SentMessage

_CHECK_EVERY = 0.5
# After this many seconds in the mailbox, a warning says that calls are waiting.
_LONG_WAIT = 10


class MailOwner(Protocol):
    """What a watcher needs from the router that sent the calls."""

    @property
    def last_mail(self) -> int: ...

    def cancel(self, call: OutgoingCall, code: CancelCode) -> None: ...

    def resend(self, calls: list[OutgoingCall]) -> None: ...


class MailboxWatcher:
    def __init__(self, services: ExchangeServices, id: str, calls: OpenCalls, owner: MailOwner) -> None:
        self._services = services
        self._transport = services.transport
        self._id = id
        self._calls = calls
        self._owner = owner
        # At most one check of the mail is under way. One that is "due" starts at the next tick.
        self._check_state: Literal["idle", "due", "checking"] = "idle"
        self._checked_at = time.monotonic()
        # A long wait is reported once, and again only after all mail has left.
        self._long_wait: Literal["unreported", "reported"] = "unreported"
        # When the process of an agent with a generated id was first found absent. None while it is there.
        self._owner_missing_since: float | None = None

    def orphaned(self, call: OutgoingCall) -> None:
        """The run that took this call is gone. If the message is still stored, the call waits for the next run."""
        if mailed := call.mailed:
            # It is a copy, so that a check that is under way can't change it.
            call.mailed = SentMessage(mailed.position, mailed.mailbox, mailed.stored_at, "orphaned")
            self._calls.move(call, "mailbox")
            if self._check_state == "idle":
                self._check_state = "due"
        elif call.durable:
            # The server has yet to confirm the message. It is watched from then on.
            self._calls.move(call, "storing")
        else:
            self._calls.fail(call, lost(self._id, call.action))

    def reconnected(self) -> None:
        """Restarts the clocks, since nothing could be heard from the agent while this manager was disconnected."""
        self._owner_missing_since = None
        for _, mailed in self._calls.in_mailbox():
            if mailed.state == "missing":
                mailed.state = "stored"

    def tick(self, now: float) -> None:
        if self._check_state == "checking" or (self._check_state == "idle" and now - self._checked_at < _CHECK_EVERY):
            return
        self._checked_at = now
        if self._calls.in_mailbox():
            self._check_state = "checking"
            self._transport.spawn(self._check())
        else:
            self._check_state, self._long_wait = "idle", "unreported"

    async def _check(self) -> None:
        # A check that fails is made again. If the server stays away, the router fails the calls.
        try:
            await self._find_missing(await self._check_record())
        finally:
            self._check_state = "idle"
            self._checked_at = time.monotonic()

    async def _check_record(self) -> AgentRecord | None:
        """Reads the agent's record, and fails the calls that no run will ever take."""
        id, started_at = self._id, time.monotonic()
        record = await self._services.registry.read(id)
        is_abandoned, ending = await self._is_abandoned(record), ending_of(record)
        mailbox = record["mailbox"] if record and record["status"] != "terminated" else None
        oldest = started_at
        for call, mailed in self._calls.in_mailbox():
            oldest = min(oldest, mailed.stored_at)
            # The record says nothing about mail stored after it was read, nor about a plain call that a run had taken.
            if mailed.stored_at > started_at or (mailed.state == "orphaned" and not call.durable):
                continue
            if mailed.mailbox != mailbox:
                is_terminated = record is not None and record["status"] == "terminated"
                self._calls.fail(call, terminated(id, ending) if is_terminated else mailbox_gone(id))
            elif is_abandoned or waits_in_vain(call, record):
                self._owner.cancel(call, "CANCELLED")
                call.fail(abandoned(id) if is_abandoned else not_online(id, ending))
        online = record is not None and record["status"] == "online"
        keys, registry = self._services.keys, self._services.registry
        needs_host = oldest < started_at and await keys.is_key(id) and not await registry.is_online(record)
        # The host that was asked at first may have been full, or have died.
        if needs_host and any(self._calls.in_mailbox()):
            keys.start_soon(id)
        if started_at - oldest > _LONG_WAIT and self._long_wait == "unreported":
            self._long_wait = "reported"
            fields = {"lyceum.call.target": id, "lyceum.call.mailbox_ms": round((started_at - oldest) * 1000)}
            is_alive = await self._services.registry.is_online(record)
            where = "in the mailbox of a busy agent" if is_alive else "for an agent that is offline"
            if needs_host:
                where = 'for a keyed agent that no host has started (run "lyceum serve --keyed")'
            log.warning("Calls are waiting %s: %s", where, quote(id), extra=fields)
        # The server tells the agent of new mail only once, and that notice can get lost. So it is repeated here.
        if online:
            notice = json.dumps({"v": FORMAT, "mail": self._owner.last_mail}).encode()
            self._transport.publish(self._services.subjects.agent(id), notice)
        return record

    async def _is_abandoned(self, record: AgentRecord | None) -> bool:
        """Whether the agent has a generated id and its process is gone, so that nobody will launch it again."""
        ephemeral = record is not None and record["status"] == "online" and record.get("ephemeral")
        if not ephemeral or await self._services.registry.is_online(record):
            self._owner_missing_since = None
            return False
        self._owner_missing_since = self._owner_missing_since or time.monotonic()
        return time.monotonic() - self._owner_missing_since > self._transport.limits.reconnect_grace

    async def _find_missing(self, record: AgentRecord | None) -> None:
        """Deals with the calls whose messages are gone although no live run says that it took them."""
        owner, presence = record.get("owner") if record else None, None
        # Mail is taken oldest first. Once a message is found, only those already in doubt need looking up. Durable and
        # plain calls count apart, since a durable one stays in the mailbox while it runs.
        found: set[bool] = set()
        gone: list[tuple[OutgoingCall, SentMessage]] = []
        for call, mailed in self._calls.in_mailbox():
            if call.stage != "mailbox" or (call.durable in found and mailed.state == "stored"):
                continue
            if await find_sent(self._services, call.number, mailed.position):
                found.add(call.durable)
                mailed.state = "stored"
                continue
            # A run tells the caller before it deletes a message. That notice may be delayed by a reconnect, so it gets
            # the reconnect grace to arrive. A blocked process can't resend it, so the grace restarts while it is busy.
            if owner and not presence:
                presence = await self._services.presence.of(owner["peer"], owner["run"])
            if mailed.state != "orphaned":
                if mailed.state == "stored" or presence == "busy":
                    mailed.state, mailed.missing_since = "missing", time.monotonic()
                if time.monotonic() - mailed.missing_since < self._transport.limits.reconnect_grace:
                    continue
            gone.append((call, mailed))
        self._lose([call for call, mailed in gone if call.stage == "mailbox" and call.mailed is mailed])

    def _lose(self, calls: list[OutgoingCall]) -> None:
        """A plain call fails. A durable call is stored again: if it has run, the agent gives its stored answer."""
        for call in calls:
            if not call.durable:
                self._calls.fail(call, lost(self._id, call.action))
        self._owner.resend([call for call in calls if call.durable])


def waits_in_vain(call: OutgoingCall, record: AgentRecord | None) -> bool:
    """Whether a call would wait for an agent that has used up its restarts.

    One-way and durable calls may: they stay in the mailbox for whoever launches the agent next.
    """
    return bool(ending_of(record).get("gaveUp")) and not (call.terms.get("oneWay") or call.durable)


async def find_sent(services: ExchangeServices, call: int, position: StoredPosition) -> StoredMessage | None:
    """A call's message, if it is still there. A store that has gone back in time gives its number to another."""
    entry = await services.mail.at(position.sequence)
    if not entry or position.parts or entry.position.parts:
        return entry if entry and entry.position.parts == position.parts else None
    try:
        message = read_mailbox_message(entry.data)
    except LyceumError:
        return None
    return entry if message.call == call and message.sender.startswith(f"{services.peer}.") else None
