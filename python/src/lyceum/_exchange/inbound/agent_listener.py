"""Listens on an agent's subject for one run.

It opens a channel for each caller, and takes JSON calls and notices of new mail.
"""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any, Literal

from ..._errors import LyceumError, malformed
from ..._telemetry import report
from ..._wire.envelope import FORMAT, check_format, read_address
from ..._wire.json_values import read_json_object
from ..._wire.option_checks import is_number
from ..nats.transport import Msg, TransportWatcher
from ..registry.agent_errors import not_online, store_went_back, terminated
from ..registry.agent_record import AgentRecord, run_of
from ..services import ExchangeServices
from .agent_channel import AgentChannel
from .incoming_call import CallReceiver
from .json_call import read_json_call, refuse_json
from .mailbox import Mailbox

_MAX_HELD = 10_000
_FLUSH_WAIT = 2
_GRACES_PER_CHECK = 5

# verifying: another run may have taken the id while this one was disconnected, so new callers wait.
# open: calls are taken.
# handing-over: unstarted calls are being moved to the mailbox. New callers wait, so that they can't get ahead.
# closing: new callers are sent to the mailbox.
# terminating: new callers are refused.
_State = Literal["verifying", "open", "handing-over", "closing", "terminating", "closed"]


class AgentListener(TransportWatcher):
    """After every disconnect, it takes no new callers until it has checked that this run still owns its id."""

    def __init__(self, services: ExchangeServices, record: AgentRecord, receiver: CallReceiver) -> None:
        self._services = services
        self._record = record
        self._receiver = receiver
        self._subject = services.subjects.agent(record["id"])
        self.mailbox = Mailbox(services.mail, services.registry.store, record, self)
        # The open channels, by the caller's address.
        self._channels: dict[str, AgentChannel] = {}
        self._transport = services.transport
        self._state: _State = "verifying"
        # Messages that came while "verifying" or "handing-over", to be handled in order afterwards.
        self._held: list[Msg] = []
        self._channel_numbers = count(1)
        self._ending: Mapping[str, Any] | None = None
        # Counts disconnects, so that a check begun before one is not trusted after it.
        self._disconnects = 0
        self._run = record["owner"]["run"]
        self._checked_at = time.monotonic()
        self._unsubscribe: Callable[[], None] = lambda: None

    def start(self) -> None:
        """Subscribes. What arrives is held until `open`."""
        self._services.presence.watch_takeover(self._run, self.confirm)
        self._transport.watchers.add(self)
        for store in (self._services.registry.store, self._services.mail):
            store.keeper.replacement_handlers.add(self._stream_replaced)
        self._unsubscribe = self._transport.subscribe(self._subject, self._receive, for_agent=True)

    @property
    def is_owner(self) -> bool:
        """Whether this run is known to own its id."""
        return self._state != "verifying"

    async def open(self) -> None:
        """Tells the receiver of the mail that waits, before any new call."""
        disconnects = self._disconnects
        last = await self.mailbox.last_sequence()
        if self._state == "verifying" and self._disconnects == disconnects:
            self._state = "open"
            self._receiver.mail(last)
            self._receive_held()

    async def confirm(self) -> None:
        """Raises unless the record still names this run. A run that has been replaced is stopped."""
        record = await self._services.registry.read(self._record["id"])
        if run_of(record) == self._run:
            return
        message = "The agent was off the server for too long, and its id has been taken over or terminated."
        # A record that is missing, or is from before this run's claim, means that the store has lost the claim.
        age = self._record["since"] - record["since"] if record else 0
        went_back = age > 0 or (age == 0 and not run_of(record))
        error = store_went_back(self._record["id"]) if went_back else LyceumError("ID_TAKEN", message)
        if self._state != "closed":
            self._receiver.evicted(error)
        raise error

    def channel_to(self, sender: str) -> AgentChannel:
        """The channel to a caller, which is opened if there is none."""
        if sender not in self._channels:
            name = f"{self._run}-{next(self._channel_numbers)}"
            channel = self._channels[sender] = AgentChannel(
                self._transport,
                self._receiver,
                sender=sender,
                name=name,
                subject=f"{self._subject}.{name}",
                caller_subject=f"{self._services.subjects.peer(sender)}.{name}",
                on_closed=lambda: self._forget_channel(sender),
            )
            channel.start()
            if self._state not in ("open", "verifying"):
                channel.stop_taking()
        return self._channels[sender]

    def stop_taking(self) -> None:
        """Takes no more calls. Callers hear of it at `send_callers_away`."""
        self._state = "handing-over"
        for channel in self._channels.values():
            channel.stop_taking()

    def send_callers_away(self, terminating: bool, ending: Mapping[str, Any]) -> None:
        self._ending = ending
        self._state = "terminating" if terminating else "closing"
        for channel in self._channels.values():
            channel.announce_closing()
        self._receive_held()

    async def flush(self) -> None:
        """Waits for callers to acknowledge their last answers, for as long as they make progress."""
        channels = list(self._channels.values())
        pending = {self._transport.spawn(channel.confirmed()) for channel in channels}
        before = -1
        while pending and (progress := sum(channel.last_acknowledged for channel in channels)) > before:
            before = progress
            _, pending = await asyncio.wait(pending, timeout=_FLUSH_WAIT)

    def close(self) -> None:
        self._state = "closed"
        self._unsubscribe()
        self._transport.watchers.discard(self)
        for store in (self._services.registry.store, self._services.mail):
            store.keeper.replacement_handlers.discard(self._stream_replaced)
        self._services.presence.unwatch_takeover(self._run)
        for channel in list(self._channels.values()):
            channel.close()

    def tick(self, now: float) -> None:
        # In a cluster this node may have been cut off meanwhile, of which the connection shows nothing.
        if self._channels and now - self._checked_at > _GRACES_PER_CHECK * self._transport.limits.reconnect_grace:
            self._recheck()

    def disconnected(self) -> None:
        self._disconnects += 1
        self.mailbox.rewinds.suspect()
        if self._state == "open":
            self._state = "verifying"

    def reconnected(self) -> None:
        if self._state == "verifying":
            self._transport.spawn(self._verify(self._disconnects))

    def failed(self, error: LyceumError) -> None:
        if error.code == "CLOSED":
            self._receiver.evicted(error)

    def denied(self, subject: str, error: LyceumError) -> None:
        if subject == self._subject.lower() and "subscribe" in error.message:
            self._receiver.evicted(error)

    def _forget_channel(self, sender: str) -> None:
        del self._channels[sender]

    def _recheck(self) -> None:
        self._checked_at = time.monotonic()
        self._transport.spawn(self.confirm())

    def _stream_replaced(self) -> None:
        """The store may be another one now, as after a reconnect. Calls go on while that is checked."""

        async def check() -> None:
            await self._confirm_store()
            self._receiver.mail(await self.mailbox.last_sequence())

        self.mailbox.rewinds.suspect()
        if self._state == "open":
            self._transport.spawn(check())

    async def _confirm_store(self) -> None:
        await self.confirm()
        # The mail stream may be the only one that is gone. Nothing else would make it again.
        self._transport.spawn(self._services.mail.keeper.ensure())

    async def _verify(self, disconnects: int) -> None:
        while self._state == "verifying" and self._disconnects == disconnects:
            try:
                await self._confirm_store()
                if self._disconnects == disconnects:
                    await self.open()
                return
            except LyceumError:
                await asyncio.sleep(1)

    def _receive_held(self) -> None:
        held, self._held = self._held, []
        for message in held:
            self._receive(message)

    def _receive(self, message: Msg) -> None:
        if self._state in ("verifying", "handing-over"):
            if len(self._held) < _MAX_HELD:
                self._held.append(message)
        elif not message.data and (stored := (message.headers or {}).get("Nats-Sequence", "")).isdecimal():
            self.mailbox.rewinds.note_announced(int(stored))
            self._receiver.mail(int(stored))
        elif message.reply and not self._services.subjects.allows_reply(message.reply):
            self._report(malformed("its reply subject belongs to the server or to an agent"))
        else:
            try:
                self._request(message)
            except LyceumError as error:
                if error.code not in ("AGENT_TERMINATED", "AGENT_OFFLINE"):
                    self._report(error)
                refuse_json(self._transport, message.reply, error)

    def _request(self, message: Msg) -> None:
        request = read_json_object(message.data)
        if request.get("v") is not None:
            check_format(request, "The request")
        if is_number(request.get("mail")):
            self._receiver.mail(int(request["mail"]))
        elif self._state == "terminating":
            raise terminated(self._record["id"], self._ending)
        elif "hello" in request:
            self._welcome(read_address(request["hello"]), message.reply)
        elif self._state == "open":
            self._receiver.call(read_json_call(self._transport, message, request))
        else:
            raise not_online(self._record["id"])

    def _welcome(self, sender: str, reply: str) -> None:
        if not reply:
            return
        welcome = {"v": FORMAT, "type": self._record["type"], "mailbox": self._record["mailbox"]}
        if self._state == "open":
            if sender not in self._channels:
                self._transport.check_room_to_subscribe()
            welcome["channel"] = self.channel_to(sender).name
        self._transport.publish(reply, json.dumps(welcome).encode())

    def _report(self, error: LyceumError) -> None:
        report(logging.WARNING, "A message was refused", self._record["id"], error)
