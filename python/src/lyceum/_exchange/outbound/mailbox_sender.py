"""Stores one manager's calls in one agent's mailbox, in order, and deletes those that are cancelled."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from ..._errors import LyceumError
from ..._telemetry import report
from ..._wire.envelope import Frame
from ..._wire.mailbox_message import MailboxMessage, encode_mailbox_message
from ..._wire.outcome import DONE
from ..registry.agent_errors import mailbox_full, mailbox_gone, not_online
from ..registry.agent_record import ending_of, mailbox_key
from ..services import ExchangeServices
from ..storage.stored_message import StoredPosition
from .agent_locator import AgentLocation
from .mailbox_watcher import find_sent, waits_in_vain
from .open_calls import OpenCalls
from .outgoing_call import OutgoingCall, SentMessage

_REMEMBER_WITHDRAWN = 10


class MailboxSender:
    def __init__(
        self, services: ExchangeServices, id: str, calls: OpenCalls, finish_later: Callable[[asyncio.Task[Any]], None]
    ) -> None:
        # The highest sequence number of our mail to this agent. Direct calls carry it, so that they can't overtake.
        self.last_mail = 0
        self._services = services
        self._transport = services.transport
        self._id = id
        self._calls = calls
        self._finish_later = finish_later
        # The numbers of the calls that were cancelled as an agent may have been taking them, and when.
        self._withdrawn: dict[int, float] = {}

    async def put(self, call: OutgoingCall, location: AgentLocation, sender: str) -> None:
        """Stores a call, or fails it. `sender` is the address that its answer goes to."""
        if (call.terms.get("urgent") and not location.channel) or waits_in_vain(call, location.record):
            self._calls.fail(call, not_online(self._id, ending_of(location.record)))
            return
        message = _encode(call, sender, again=call.mailed is not None)
        call.mailed = None
        self._calls.move(call, "storing")
        call.sent(location.type)

        async def confirm() -> None:
            # The trouble may have been the loss of the store. Nobody would ever read a mailbox that went with it.
            record = await self._services.registry.read(self._id)
            if (not record or record["mailbox"] != location.mailbox) and call.stage == "storing":
                raise mailbox_gone(self._id)

        def again() -> bytes:
            if call.stage == "settled":
                raise LyceumError("CANCELLED", "The call has settled, so its message is not stored again.")
            return _encode(call, sender, again=True)

        try:
            key, is_online = mailbox_key(self._id, location.mailbox), location.channel is not None
            mail = self._services.mail
            position = await mail.send(key, message, call.headers, confirm, accepted=is_online, again=again)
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

    def tick(self, now: float) -> None:
        if self._withdrawn:
            self._withdrawn = {call: at for call, at in self._withdrawn.items() if now - at < _REMEMBER_WITHDRAWN}

    async def _remove(self, call: int, position: StoredPosition) -> None:
        try:
            if entry := await find_sent(self._services, call, position):
                await self._services.mail.remove(entry)
        except LyceumError as error:
            message = "A cancelled call could not be taken out of the mailbox, and may still run"
            report(logging.WARNING, message, None, error)

    def _stored(self, call: OutgoingCall, mailbox: str, position: StoredPosition) -> None:
        """The call may have moved on meanwhile, since the agent can be quicker than the server's confirmation."""
        self.last_mail = max(self.last_mail, position.sequence)
        call.mailed = SentMessage(position, mailbox, time.monotonic())
        if call.stage == "withdrawn":
            self.withdraw(call.number, position)
        elif call.stage in ("storing", "direct"):
            call.queued()
            self._calls.move(call, "mailbox")
            if call.terms.get("oneWay") and self._calls.finish(call):
                call.settle(DONE)


def _encode(call: OutgoingCall, sender: str, *, again: bool) -> bytes:
    terms = call.terms.copy()
    if call.deadline is not None:
        terms["deadline"] = round(call.deadline * 1000)
        terms["left"] = max(0, round((call.deadline - time.time()) * 1000))
    return encode_mailbox_message(MailboxMessage(sender, call.number, call.action, terms, call.body), again=again)
