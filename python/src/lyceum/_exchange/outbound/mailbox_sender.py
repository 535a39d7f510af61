"""Stores calls in the mailbox of an agent that is offline, and watches them until a run of the agent takes them."""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from typing import Any, Literal

from ..._errors import ErrorCode, LyceumError, quote
from ..._telemetry import log, report
from ..._wire.envelope import FORMAT, Frame
from ..._wire.mailbox_message import MailboxMessage, encode_mailbox_message, read_mailbox_message
from ..._wire.outcome import DONE
from ..registry.agent_errors import abandoned, lost, mailbox_full, mailbox_gone, not_online, terminated
from ..registry.agent_record import AgentRecord, ending_of, mailbox_key
from ..services import ExchangeServices
from ..storage.stored_message import StoredMessage, StoredPosition
from .agent_locator import AgentLocation
from .open_calls import OpenCalls
from .outgoing_call import OutgoingCall, SentMessage

_CHECK_EVERY = 0.5
# After this many seconds in the mailbox, a warning says that calls are waiting.
_LONG_WAIT = 10
_REMEMBER_WITHDRAWN = 10


class MailboxSender:
    def __init__(
        self,
        services: ExchangeServices,
        id: str,
        calls: OpenCalls,
        cancel: Callable[[OutgoingCall, ErrorCode], None],
        finish_later: Callable[[asyncio.Task[Any]], None],
    ) -> None:
        # The highest sequence number of our mail to this agent. Direct calls carry it, so that they can't overtake.
        self.last_mail = 0
        self._services = services
        self._transport = services.transport
        self._id = id
        self._calls = calls
        self._cancel = cancel
        self._finish_later = finish_later
        # The numbers of the calls that were cancelled as an agent may have been taking them, and when.
        self._withdrawn: dict[int, float] = {}
        # At most one check of the mail is under way. One that is "due" starts at the next tick.
        self._check_state: Literal["idle", "due", "checking"] = "idle"
        self._checked_at = time.monotonic()
        # A long wait is reported once, and again only after all mail has left.
        self._long_wait: Literal["unreported", "reported"] = "unreported"
        # When the process of an agent with a generated id was first found absent. None while it is there.
        self._owner_missing_since: float | None = None

    async def put(self, call: OutgoingCall, location: AgentLocation, sender: str) -> None:
        """Stores a call, or fails it. `sender` is the address that its answer goes to."""
        terms, ending = call.terms.copy(), ending_of(location.record)
        if terms.get("urgent") or (ending.get("gaveUp") and not terms.get("oneWay")):
            self._calls.fail(call, not_online(self._id, ending))
            return
        if call.deadline is not None:
            terms["deadline"] = round(call.deadline * 1000)
            terms["left"] = max(0, round((call.deadline - time.time()) * 1000))
        message = encode_mailbox_message(MailboxMessage(sender, call.number, call.action, terms, call.body))
        self._calls.move(call, "storing")
        call.sent(location.type)

        async def confirm() -> None:
            # The trouble may have been the loss of the store. Nobody would ever read a mailbox that went with it.
            record = await self._services.registry.read(self._id)
            if (not record or record["mailbox"] != location.mailbox) and call.stage == "storing":
                raise mailbox_gone(self._id)

        try:
            key = mailbox_key(self._id, location.mailbox)
            position = await self._services.mail.send(key, message, call.headers, confirm)
        except LyceumError as error:
            self._calls.fail(call, error)
            return
        if isinstance(position, str):
            self._calls.fail(call, mailbox_full(self._id))
        else:
            self._stored(call, location.mailbox, position)

    def moved_by_agent(self, call: OutgoingCall | None, frame: Frame) -> None:
        """The agent moved a direct call to its mailbox. With no `call`, it was cancelled meanwhile."""
        position = StoredPosition(int(frame.detail(1)), frame.detail(2))
        if call:
            self._stored(call, str(frame.detail(0)), position)
        else:
            self.withdraw(frame.call, position)

    def withdraw(self, call: int, position: StoredPosition | None) -> None:
        """Deletes the message of a cancelled call. One that is still being stored is deleted afterwards."""
        self._withdrawn[call] = time.monotonic()
        if position:
            self._finish_later(self._transport.spawn(self._remove(call, position)))

    def was_withdrawn(self, call: int) -> bool:
        return self._withdrawn.pop(call, None) is not None

    def orphaned(self, call: OutgoingCall) -> None:
        """The run that took this call is gone. If the message is still stored, it has not run and can wait on."""
        if not call.mailed:
            self._calls.fail(call, lost(self._id, call.action))
            return
        call.mailed.state = "orphaned"
        self._calls.move(call, "mailbox")
        if self._check_state == "idle":
            self._check_state = "due"

    def reconnected(self) -> None:
        """Restarts the clocks, since nothing could be heard from the agent while this manager was disconnected."""
        self._owner_missing_since = None
        for _, mailed in self._in_mailbox():
            if mailed.state == "missing":
                mailed.state = "stored"

    def tick(self, now: float) -> None:
        if self._check_state == "checking" or (self._check_state == "idle" and now - self._checked_at < _CHECK_EVERY):
            return
        self._checked_at = now
        self._withdrawn = {call: at for call, at in self._withdrawn.items() if now - at < _REMEMBER_WITHDRAWN}
        if self._in_mailbox():
            self._check_state = "checking"
            self._transport.spawn(self._check())
        else:
            self._check_state, self._long_wait = "idle", "unreported"

    async def _find(self, call: int, position: StoredPosition) -> StoredMessage | None:
        """A call's message, if it is still there. A store that has gone back in time gives its number to another."""
        entry = await self._services.mail.at(position.sequence)
        if not entry or position.parts or entry.position.parts:
            return entry if entry and entry.position.parts == position.parts else None
        try:
            message = read_mailbox_message(entry.data)
        except LyceumError:
            return None
        return entry if message.call == call and message.sender.startswith(f"{self._services.peer}.") else None

    async def _remove(self, call: int, position: StoredPosition) -> None:
        try:
            if entry := await self._find(call, position):
                await self._services.mail.remove(entry)
        except LyceumError as error:
            message = "A cancelled call could not be taken out of the mailbox, and may still run"
            report(logging.WARNING, message, None, error)

    def _stored(self, call: OutgoingCall, mailbox: str, position: StoredPosition) -> None:
        self.last_mail = max(self.last_mail, position.sequence)
        call.mailed = SentMessage(position, mailbox, time.monotonic())
        if call.stage == "withdrawn":
            self.withdraw(call.number, position)
        elif call.stage in ("storing", "direct"):
            call.queued()
            self._calls.move(call, "mailbox")
            if call.terms.get("oneWay") and self._calls.finish(call):
                call.settle(DONE)

    def _in_mailbox(self) -> list[tuple[OutgoingCall, SentMessage]]:
        return [(call, call.mailed) for call in self._calls if call.stage == "mailbox" and call.mailed]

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
        for call, mailed in self._in_mailbox():
            oldest = min(oldest, mailed.stored_at)
            # The record says nothing about mail stored after it was read, nor about a call that a run had taken.
            if mailed.stored_at > started_at or mailed.state == "orphaned":
                continue
            if mailed.mailbox != mailbox:
                is_terminated = record is not None and record["status"] == "terminated"
                self._calls.fail(call, terminated(id, ending) if is_terminated else mailbox_gone(id))
            elif is_abandoned or ending.get("gaveUp"):
                self._cancel(call, "CANCELLED")
                call.fail(abandoned(id) if is_abandoned else not_online(id, ending))
        online = record is not None and record["status"] == "online"
        keys, registry = self._services.keys, self._services.registry
        needs_host = oldest < started_at and await keys.is_key(id) and not await registry.is_online(record)
        # The host that was asked at first may have been full, or have died.
        if needs_host and any(self._in_mailbox()):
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
            notice = json.dumps({"v": FORMAT, "mail": self.last_mail}).encode()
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
        """Fails the calls whose messages are gone although no live run says that it took them."""
        found, owner, presence = False, record.get("owner") if record else None, None
        for call, mailed in self._in_mailbox():
            # Mail is taken oldest first. Once one message is found, only those already in doubt need looking up.
            if call.stage != "mailbox" or (found and mailed.state == "stored"):
                continue
            if await self._find(call.number, mailed.position):
                found, mailed.state = True, "stored"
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
            if call.stage == "mailbox":
                self._calls.fail(call, lost(self._id, call.action))
