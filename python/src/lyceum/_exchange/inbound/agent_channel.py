"""The agent's end of a channel. It turns one caller's frames into calls, and sends the answers back."""

import asyncio
from collections.abc import Callable

from ..._errors import LyceumError
from ..._wire.envelope import Frame, Headers, Kind, encode_frame, read_action, read_frame, read_terms
from ..._wire.mailbox_message import MailboxMessage
from ..._wire.outcome import failed
from ..channel.channel import Channel
from ..nats.transport import Msg, Transport, TransportWatcher
from .incoming_call import CallReceiver, IncomingCall

# A caller closes an idle channel well before this. One that didn't may be gone.
_IDLE = 30
# A wildcard subscriber keeps packets from bouncing, so a dead caller may merely seem silent. After this many seconds
# of silence the channel is closed, even if the caller is only blocked.
_SILENT = 300


class AgentChannel(TransportWatcher):
    """Leads to one caller, and keeps answers until that caller has them or is gone."""

    def __init__(
        self,
        transport: Transport,
        receiver: CallReceiver,
        *,
        sender: str,
        name: str,
        subject: str,
        caller_subject: str,
        on_closed: Callable[[], None],
    ) -> None:
        self.name = name
        self._sender = sender
        self._transport = transport
        self._receiver = receiver
        self._subject = subject
        self._on_closed = on_closed
        self._channel = Channel(transport, caller_subject, self)
        # The calls that still owe this caller an answer, by number.
        self._calls: dict[int, IncomingCall] = {}
        # Who waits in `confirmed`, each for a packet number, in rising order.
        self._unconfirmed: list[tuple[int, asyncio.Future[bool]]] = []
        # The last packet that was read while calls were still taken. None until `stop_taking`.
        self._last_taken: int | None = None
        self._closed = False
        self._unsubscribe: Callable[[], None] = lambda: None

    @property
    def last_acknowledged(self) -> int:
        """The number of the last packet that the caller is known to have."""
        return self._channel.acknowledged

    def start(self) -> None:
        self._unsubscribe = self._transport.subscribe(self._subject, self._receive, for_agent=True)
        self._transport.watchers.add(self)

    def attach(self, call: IncomingCall) -> None:
        """Makes this the way back for a call."""
        call.replier = self
        self._calls[call.number] = call

    def forget(self, call: IncomingCall) -> None:
        if self._calls.get(call.number) is call:
            del self._calls[call.number]

    def send(self, kind: Kind, call: int, *details: object, body: bytes = b"") -> None:
        if not self._closed:
            self._channel.send(encode_frame(kind, call, *details, body=body))

    async def confirmed(self) -> bool:
        """Whether all that was sent so far arrives."""
        if self._closed or self._channel.sent == self._channel.acknowledged:
            return self._channel.sent == self._channel.acknowledged and not self._closed
        arrived: asyncio.Future[bool] = asyncio.Future()
        self._unconfirmed.append((self._channel.sent, arrived))
        self._channel.probe()
        return await arrived

    def stop_taking(self) -> None:
        """Ignores calls from now on. The caller learns of it from `announce_closing`, and sends them elsewhere."""
        if self._last_taken is None:
            self._last_taken = self._channel.received

    def announce_closing(self) -> None:
        self.send(Kind.CLOSING, 0, self._last_taken or 0)

    def frame(self, data: bytes, headers: Headers, whole: bool) -> None:
        frame = read_frame(data)
        call = self._calls.get(frame.call)
        if frame.kind == Kind.CALL and self._last_taken is None:
            self._call(frame, headers, whole)
        elif frame.kind == Kind.BARRIER and self._last_taken is None:
            self._receiver.barrier(lambda: self.send(Kind.CLEARED, 0))
        elif frame.kind == Kind.CANCEL and call:
            code = frame.detail(0)
            call.cancel("TIMEOUT" if code == "TIMEOUT" else "LEFT" if code == "LEFT" else "CANCELLED")
        elif frame.kind == Kind.CREDIT and call and call.observer:
            call.observer.credit(int(frame.detail(0) or 0), int(frame.detail(1) or 0))

    def acknowledged(self) -> None:
        while self._unconfirmed and self._unconfirmed[0][0] <= self._channel.acknowledged:
            _, arrived = self._unconfirmed.pop(0)
            if not arrived.done():
                arrived.set_result(True)

    def bye(self) -> None:
        self.close(say_bye=False)

    def bounce_subject(self, packet: int) -> str:
        return "" if packet else self._subject

    def tick(self, now: float) -> None:
        self._channel.tick(now, now - self._channel.heard_at > _IDLE or bool(self._calls))
        if now - self._channel.heard_at > _SILENT:
            self.close()

    def reconnected(self) -> None:
        self._channel.reconnected()

    def close(self, say_bye: bool = True) -> None:
        """Running calls go on, since their caller may have meant to leave. A stream with no reader has no use."""
        if self._closed:
            return
        self._closed = True
        if say_bye:
            self._channel.close()
        self._unsubscribe()
        self._transport.watchers.discard(self)
        self._on_closed()
        self._give_up_waiting()
        for call in list(self._calls.values()):
            call.detach()

    def _receive(self, message: Msg) -> None:
        if message.data:
            self._channel.receive(message)
            return
        # An empty message is the bounce of a probe: the caller is off the server.
        limits, absence = self._transport.limits, self._channel.absent()
        owed = self._calls or self._channel.sent > self._channel.acknowledged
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
        call = IncomingCall(MailboxMessage(self._sender, frame.call, action, terms, frame.body), headers)
        self.attach(call)
        self._receiver.call(call)

    def _give_up_waiting(self) -> None:
        for _, arrived in self._unconfirmed:
            if not arrived.done():
                arrived.set_result(False)
        self._unconfirmed.clear()
        for call in list(self._calls.values()):
            if call.streaming:
                call.cancel("CANCELLED")
