"""Where one run of an agent listens."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any, Literal, Protocol

from .._errors import LyceumError, malformed, not_online, terminated
from .._limits import is_number
from .._telemetry import report
from .._wire.envelope import FORMAT, check_format, read_address
from .._wire.json_values import read_json_object
from .bus import Msg, Watcher
from .exchange import Exchange
from .incoming import Incoming
from .json_call import read_json_call, refuse_json
from .mailbox import Mailbox
from .registry import Record, run_of
from .session import Session

_MAX_HELD = 10_000
_FLUSH_WAIT = 2
_GRACES_PER_CHECK = 5

# While `verifying` it may have been replaced, so new callers wait. While `handing-over` it is putting unstarted calls
# into its mailbox, and new mail must not get ahead of them.
_State = Literal["verifying", "open", "handing-over", "closing", "terminating", "closed"]


class Receiver(Protocol):
    """The serving side, as the exchange sees it."""

    def call(self, call: Incoming) -> None: ...

    def mail(self, sequence: int) -> None:
        """There is mail up to this sequence number."""

    def barrier(self, cleared: Callable[[], None]) -> None:
        """Calls back when every call so far has started."""

    def evicted(self, error: LyceumError) -> None:
        """The agent can't go on: another run owns its id, or the connection is closed."""


class Port(Watcher):
    """Greets callers, and takes JSON calls and word of mail."""

    def __init__(self, exchange: Exchange, record: Record, receiver: Receiver) -> None:
        self.exchange = exchange
        self.record = record
        self.receiver = receiver
        self.subject = exchange.subjects.agent(record["id"])
        self.mailbox = Mailbox(self)
        self.sessions: dict[str, Session] = {}
        self._bus = exchange.bus
        self._state: _State = "verifying"
        self._held: list[Msg] = []
        self._channels = count(1)
        self._ending: Mapping[str, Any] | None = None
        # Counts disconnects, so that a check begun before one is not trusted after it.
        self._absences = 0
        self._run = record["owner"]["run"]
        self._checked_at = time.monotonic()
        exchange.presence.doubts[self._run] = self._recheck
        self._bus.watchers.add(self)
        self._unsubscribe = self._bus.subscribe(self.subject, self._receive)

    @property
    def is_owner(self) -> bool:
        """Whether this run is known to own its id."""
        return self._state != "verifying"

    async def open(self) -> None:
        """Tells the receiver of the mail that waits, before any new call."""
        absences = self._absences
        last = await self.mailbox.last_sequence()
        if self._state == "verifying" and self._absences == absences:
            self._state = "open"
            self.receiver.mail(last)
            self._release()

    async def confirm(self) -> None:
        """Raises unless the record still names this run. A run that has been replaced is stopped."""
        if run_of(await self.exchange.registry.read(self.record["id"])) != self._run:
            message = "The agent was off the server for too long, and its id has been taken over or terminated."
            if self._state != "closed":
                self.receiver.evicted(LyceumError("ID_TAKEN", message))
            raise LyceumError("ID_TAKEN", message)

    def session(self, sender: str) -> Session:
        """The way back to a caller."""
        if sender not in self.sessions:
            session = self.sessions[sender] = Session(self, sender, f"{self._run}-{next(self._channels)}")
            if self._state not in ("open", "verifying"):
                session.stop_taking()
        return self.sessions[sender]

    def stop_taking(self) -> None:
        """Takes no more calls. Callers hear of it at `send_callers_away`."""
        self._state = "handing-over"
        for session in self.sessions.values():
            session.stop_taking()

    def send_callers_away(self, terminating: bool, ending: Mapping[str, Any]) -> None:
        self._ending = ending
        self._state = "terminating" if terminating else "closing"
        for session in self.sessions.values():
            session.announce_closing()
        self._release()

    async def flush(self) -> None:
        """Gives the callers a moment to get their last answers, and a large one the time while it moves."""
        sessions = list(self.sessions.values())
        pending = {self._bus.spawn(session.confirmed()) for session in sessions}
        before = -1
        while pending and (progress := sum(session.channel.acknowledged for session in sessions)) > before:
            before = progress
            _, pending = await asyncio.wait(pending, timeout=_FLUSH_WAIT)

    def close(self) -> None:
        self._state = "closed"
        self._unsubscribe()
        self._bus.watchers.discard(self)
        del self.exchange.presence.doubts[self._run]
        for session in list(self.sessions.values()):
            session.close()

    def tick(self, now: float) -> None:
        # In a cluster this node may have been cut off meanwhile, of which the connection shows nothing.
        if self.sessions and now - self._checked_at > _GRACES_PER_CHECK * self._bus.limits.reconnect_grace:
            self._recheck()

    def disconnected(self) -> None:
        self._absences += 1
        if self._state == "open":
            self._state = "verifying"

    def reconnected(self) -> None:
        if self._state == "verifying":
            self._bus.spawn(self._verify(self._absences))

    def failed(self, error: LyceumError) -> None:
        if error.code == "CLOSED":
            self.receiver.evicted(error)

    def denied(self, subject: str, error: LyceumError) -> None:
        if subject == self.subject.lower() and "subscribe" in error.message:
            self.receiver.evicted(error)

    def _recheck(self) -> None:
        self._checked_at = time.monotonic()
        self._bus.spawn(self.confirm())

    async def _verify(self, absences: int) -> None:
        while self._state == "verifying" and self._absences == absences:
            try:
                await self.confirm()
                if self._absences == absences:
                    await self.open()
                return
            except LyceumError:
                await asyncio.sleep(1)

    def _release(self) -> None:
        held, self._held = self._held, []
        for message in held:
            self._receive(message)

    def _receive(self, message: Msg) -> None:
        if self._state in ("verifying", "handing-over"):
            if len(self._held) < _MAX_HELD:
                self._held.append(message)
        elif not message.data and (stored := (message.headers or {}).get("Nats-Sequence", "")).isdecimal():
            self.receiver.mail(int(stored))
        elif message.reply and not self.exchange.subjects.allows_reply(message.reply):
            self._report(malformed("its reply subject belongs to the server or to an agent"))
        else:
            try:
                self._request(message)
            except LyceumError as error:
                if error.code not in ("AGENT_TERMINATED", "AGENT_OFFLINE"):
                    self._report(error)
                refuse_json(self._bus, message.reply, error)

    def _request(self, message: Msg) -> None:
        request = read_json_object(message.data)
        if request.get("v") is not None:
            check_format(request, "The request")
        if is_number(request.get("mail")):
            self.receiver.mail(int(request["mail"]))
        elif self._state == "terminating":
            raise terminated(self.record["id"], self._ending)
        elif "hello" in request:
            self._welcome(read_address(request["hello"]), message.reply)
        elif self._state == "open":
            self.receiver.call(read_json_call(self._bus, message, request))
        else:
            raise not_online(self.record["id"])

    def _welcome(self, sender: str, reply: str) -> None:
        if not reply:
            return
        welcome = {"v": FORMAT, "type": self.record["type"], "mailbox": self.record["mailbox"]}
        if self._state == "open":
            welcome["channel"] = self.session(sender).name
        self._bus.publish(reply, json.dumps(welcome).encode())

    def _report(self, error: LyceumError) -> None:
        report(logging.WARNING, "A message was refused", self.record["id"], error)
