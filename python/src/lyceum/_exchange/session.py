"""The agent's end of a channel."""

from __future__ import annotations

import asyncio
from typing import TYPE_CHECKING

from .._errors import LyceumError
from .._wire.envelope import Frame, Headers, Kind, Letter, encode_frame, read_action, read_frame, read_terms
from .._wire.outcome import failed
from .bus import Msg, Watcher
from .channel import Channel
from .incoming import Incoming

if TYPE_CHECKING:
    from .port import Port

# A caller closes an idle channel well before this. One that didn't may be gone.
_IDLE = 30
# While someone listens to `>`, a dead caller is only silent. Longer than this, even a blocked one is given up.
_SILENT = 300


class Session(Watcher):
    """Leads to one caller, and keeps answers until that caller has them or is gone."""

    def __init__(self, port: Port, sender: str, name: str) -> None:
        self.sender = sender
        self.name = name
        self._port = port
        self._bus = port.exchange.bus
        self._subject = f"{port.subject}.{name}"
        self.channel = Channel(self._bus, f"{port.exchange.subjects.peer(sender)}.{name}", self)
        self._calls: dict[int, Incoming] = {}
        self._unconfirmed: list[tuple[int, asyncio.Future[bool]]] = []
        # The last packet that was read while calls were still taken.
        self._last_taken: int | None = None
        self._closed = False
        self._unsubscribe = self._bus.subscribe(self._subject, self._receive)
        self._bus.watchers.add(self)

    def attach(self, call: Incoming) -> None:
        """Makes this the way back for a call."""
        call.replier = self
        self._calls[call.number] = call

    def forget(self, call: Incoming) -> None:
        if self._calls.get(call.number) is call:
            del self._calls[call.number]

    def send(self, kind: Kind, call: int, *details: object, body: bytes = b"") -> None:
        if not self._closed:
            self.channel.send(encode_frame(kind, call, *details, body=body))

    async def confirmed(self) -> bool:
        """Whether all that was sent so far arrives."""
        if self._closed or self.channel.sent == self.channel.acknowledged:
            return self.channel.sent == self.channel.acknowledged and not self._closed
        arrived: asyncio.Future[bool] = asyncio.Future()
        self._unconfirmed.append((self.channel.sent, arrived))
        self.channel.probe()
        return await arrived

    def stop_taking(self) -> None:
        """Ignores calls from now on. The caller learns of it from `announce_closing`, and sends them elsewhere."""
        if self._last_taken is None:
            self._last_taken = self.channel.received

    def announce_closing(self) -> None:
        self.send(Kind.CLOSING, 0, self._last_taken or 0)

    def frame(self, data: bytes, headers: Headers, whole: bool) -> None:
        frame = read_frame(data)
        call = self._calls.get(frame.call)
        if frame.kind == Kind.CALL and self._last_taken is None:
            self._call(frame, headers, whole)
        elif frame.kind == Kind.BARRIER and self._last_taken is None:
            self._port.receiver.barrier(lambda: self.send(Kind.CLEARED, 0))
        elif frame.kind == Kind.CANCEL and call:
            call.cancel("TIMEOUT" if frame.detail(0) == "TIMEOUT" else "CANCELLED")
        elif frame.kind == Kind.CREDIT and call and call.listener:
            call.listener.credit(int(frame.detail(0) or 0), int(frame.detail(1) or 0))

    def acknowledged(self) -> None:
        while self._unconfirmed and self._unconfirmed[0][0] <= self.channel.acknowledged:
            _, arrived = self._unconfirmed.pop(0)
            if not arrived.done():
                arrived.set_result(True)

    def bye(self) -> None:
        self.close(say_bye=False)

    def bounce_subject(self, packet: int) -> str:
        return "" if packet else self._subject

    def tick(self, now: float) -> None:
        self.channel.tick(now, now - self.channel.heard_at > _IDLE or bool(self._calls))
        if now - self.channel.heard_at > _SILENT:
            self.close()

    def reconnected(self) -> None:
        self.channel.reconnected()

    def close(self, say_bye: bool = True) -> None:
        """Running calls go on, since their caller may have meant to leave. A stream with no reader has no use."""
        if self._closed:
            return
        self._closed = True
        if say_bye:
            self.channel.close()
        self._unsubscribe()
        self._bus.watchers.discard(self)
        del self._port.sessions[self.sender]
        self._give_up_waiting()
        for call in list(self._calls.values()):
            call.detach()

    def _receive(self, message: Msg) -> None:
        if message.data:
            self.channel.receive(message)
            return
        limits, absence = self._bus.limits, self.channel.absent()
        owed = self._calls or self.channel.sent > self.channel.acknowledged
        if absence >= max(limits.outage_grace if owed else 0, limits.reconnect_grace):
            self.close()
        elif absence >= limits.reconnect_grace:
            self._give_up_waiting()

    def _call(self, frame: Frame, headers: Headers, whole: bool) -> None:
        try:
            if not whole:
                raise LyceumError("TOO_LARGE", "The arguments are over the agent's limits.max_value_bytes. Raise that.")
            action, terms = read_action(frame.detail(0)), read_terms(frame.detail(1))
        except LyceumError as error:
            self.send(Kind.FAILED, frame.call, body=failed(error).body)
            return
        call = Incoming(Letter(self.sender, frame.call, action, terms, frame.body), headers)
        self.attach(call)
        self._port.receiver.call(call)

    def _give_up_waiting(self) -> None:
        for _, arrived in self._unconfirmed:
            if not arrived.done():
                arrived.set_result(False)
        self._unconfirmed.clear()
        for call in list(self._calls.values()):
            if call.streaming:
                call.cancel("CANCELLED")
