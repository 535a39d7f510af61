"""Reliable delivery between one caller and one run of an agent.

A channel carries frames, which are messages of any size such as a call or its result. It cuts them into packets that
fit a NATS message. Each frame arrives once and in order, even across reconnects.
"""

import time
from dataclasses import dataclass, field
from typing import Protocol

from ..._wire.envelope import Headers
from ..._wire.limits import ENCODING_SLACK
from ..nats.messages import headers_of
from ..nats.transport import Msg, Transport
from .packet import PREFIX_BYTES, Packet, prefix

# The most unacknowledged bytes that may be on their way. Each packet counts `_PACKET_COST` more than its size.
_WINDOW = 4 * 1024 * 1024
_PACKET_COST = 128
_PROBE_AFTER = 0.5
# Room for a frame's head beside its value.
_HEAD_ROOM = 256 * 1024


class ChannelEnd(Protocol):
    """What a channel tells its owner."""

    def frame(self, data: bytes, headers: Headers, whole: bool) -> None:
        """`whole` is false for a frame over the size limit, of which only the start is given."""

    def acknowledged(self) -> None: ...

    def bye(self) -> None: ...

    def bounce_subject(self, packet: int) -> str:
        """Where the server should say that nobody took this packet. Probes have the number 0."""


@dataclass(slots=True)
class _Outbound:
    type: Packet
    data: bytes | memoryview
    headers: Headers | None = None
    cost: int = 0


@dataclass(slots=True)
class _Partial:
    room: int
    whole: bool
    headers: Headers
    pieces: list[bytes] = field(default_factory=list)


class Channel:
    """Core NATS keeps order but drops messages, so packets are numbered, kept until acknowledged, and sent again."""

    def __init__(self, transport: Transport, subject: str, end: ChannelEnd) -> None:
        # The numbers of the last packet given to `send`, known to have arrived, and taken from the other end.
        self.sent = self.acknowledged = self.received = 0
        self.heard_at = self._ticked_at = time.monotonic()
        # When the other end was first found off the server. Any packet from it clears this.
        self.absent_since: float | None = None
        self._transport = transport
        self._subject = subject
        self._end = end
        # Holds exactly the packets from `acknowledged + 1` to `sent`.
        self._unacknowledged: dict[int, _Outbound] = {}
        # The last packet published, which a resend moves back; the highest ever published; and the highest that may
        # have been published twice.
        self._transmitted = self._ever_transmitted = self._resent_through = 0
        # The lowest unacknowledged packet that the server said had no subscriber, if any.
        self._first_bounced: int | None = None
        self._bytes_on_their_way = 0
        # The bytes received since this end last told the other what it has.
        self._bytes_to_acknowledge = 0
        self._asked_for_resend = False
        self._waiting_since: float | None = None
        self._probed_at = 0.0
        self._partial: _Partial | None = None

    @property
    def first_undelivered(self) -> float:
        """From this packet on, the other end has certainly taken nothing: it takes packets only in order."""
        unsent = self._ever_transmitted + 1
        return min(self._first_bounced or unsent, unsent)

    def send(self, frame: bytes, headers: Headers | None = None) -> int:
        """Sends a frame, and gives the number of its last packet."""
        size = self._transport.part_size
        if len(frame) <= size:
            packets = [_Outbound(Packet.LAST, frame, headers)]
        else:
            view = memoryview(frame)
            packets = [_Outbound(Packet.FIRST, len(frame).to_bytes(4) + view[: size - 4], headers)]
            packets += [_Outbound(Packet.MIDDLE, view[at : at + size]) for at in range(size - 4, len(frame), size)]
            packets[-1].type = Packet.LAST
        for packet in packets:
            self.sent += 1
            self._unacknowledged[self.sent] = packet
        self._transmit()
        return self.sent

    def withdraw(self, packet: int) -> None:
        """Keeps the frame that ends with this packet from being taken, unless it already is on its way."""
        if last := self._unacknowledged.get(packet):
            last.type, last.data = Packet.VOID, b""

    def receive(self, message: Msg) -> None:
        data = message.data
        if len(data) < PREFIX_BYTES:
            return
        type, number = data[0], int.from_bytes(data[1:7])
        self.heard_at = time.monotonic()
        self.absent_since = None
        self._acknowledge(int.from_bytes(data[7:PREFIX_BYTES]))
        if type <= Packet.VOID:
            self._data(type, number, message)
        elif type == Packet.PROBE:
            self._control(Packet.RESEND if number > self.received else Packet.ACK)
        elif type == Packet.RESEND:
            self._resend()
        elif type == Packet.BYE:
            self._end.bye()

    def bounced(self, packet: int) -> None:
        if packet > max(self._resent_through, self.acknowledged):
            self._first_bounced = min(self._first_bounced or packet, packet)

    def absent(self) -> float:
        """Notes that the other end is off the server, and gives for how long it has been."""
        if self.absent_since is None:
            self.absent_since = time.monotonic()
        return time.monotonic() - self.absent_since

    def reconnected(self) -> None:
        """Restarts the clocks, since the other end may have lost the same server and need time to reconnect too."""
        self.absent_since = None
        self.heard_at = time.monotonic()
        self.probe()

    def tick(self, now: float, expecting: bool) -> None:
        """Acknowledges what has arrived. Probes if an ack is overdue, or if the owner is `expecting` frames in vain."""
        # Silence while this process was blocked is not the other end's.
        if now - self._ticked_at > 10 * _PROBE_AFTER:
            self.heard_at = now
        self._ticked_at = now
        if self._bytes_to_acknowledge:
            self._control(Packet.ACK)
        if self._unacknowledged and self._waiting_since is None:
            self._waiting_since = now
        since = min(self._waiting_since or now, self.heard_at if expecting else now)
        if now - max(since, self._probed_at) >= _PROBE_AFTER:
            self.probe()

    def probe(self) -> None:
        """Asks the other end what it has, which also mends any loss in this direction."""
        self._probed_at = time.monotonic()
        self._transmit()
        self._control(Packet.PROBE, self._end.bounce_subject(0))

    def close(self) -> None:
        self._control(Packet.BYE)

    def _transmit(self) -> None:
        while self._bytes_on_their_way < _WINDOW and self._transmitted < self.sent:
            number = self._transmitted + 1
            packet = self._unacknowledged[number]
            data = prefix(packet.type, number, self.received) + packet.data
            if not self._transport.publish(self._subject, data, self._end.bounce_subject(number), packet.headers):
                return
            self._transmitted = number
            self._ever_transmitted = max(self._ever_transmitted, number)
            packet.cost = len(data) + _PACKET_COST
            self._bytes_on_their_way += packet.cost
            self._bytes_to_acknowledge = 0

    def _acknowledge(self, through: int) -> None:
        if not self.acknowledged < through <= self._ever_transmitted:
            return
        for number in range(self.acknowledged + 1, through + 1):
            cost = self._unacknowledged.pop(number).cost
            if number <= self._transmitted:
                self._bytes_on_their_way -= cost
        self.acknowledged = through
        self._transmitted = max(self._transmitted, through)
        if self._first_bounced is not None and self._first_bounced <= through:
            self._first_bounced = None
        self._waiting_since = None
        self._transmit()
        self._end.acknowledged()

    def _resend(self) -> None:
        # A packet that went out twice may have arrived, even if one of its copies bounces.
        self._resent_through = self._ever_transmitted
        self._first_bounced = None
        self._transmitted = self.acknowledged
        self._bytes_on_their_way = 0
        self._transmit()

    def _data(self, type: int, number: int, message: Msg) -> None:
        if number != self.received + 1:
            if number <= self.received:
                self._bytes_to_acknowledge += _PACKET_COST
            elif not self._asked_for_resend:
                self._control(Packet.RESEND)
            return
        self.received = number
        self._asked_for_resend = False
        self._bytes_to_acknowledge += len(message.data) + _PACKET_COST
        if self._bytes_to_acknowledge >= _WINDOW // 4:
            self._control(Packet.ACK)
        data = message.data[PREFIX_BYTES:]
        if type == Packet.FIRST:
            size = int.from_bytes(data[:4])
            whole = size <= self._transport.limits.max_value_bytes + ENCODING_SLACK + _HEAD_ROOM
            self._partial = _Partial(size if whole else _HEAD_ROOM, whole, headers_of(message.headers))
            self._continue(self._partial, data[4:], False)
        elif type == Packet.VOID:
            self._partial = None
        elif self._partial:
            self._continue(self._partial, data, type == Packet.LAST)
        elif type == Packet.LAST:
            self._end.frame(data, headers_of(message.headers), True)

    def _continue(self, partial: _Partial, data: bytes, last: bool) -> None:
        if fitting := data[: partial.room]:
            partial.pieces.append(fitting)
            partial.room -= len(fitting)
        if last:
            self._partial = None
            self._end.frame(b"".join(partial.pieces), partial.headers, partial.whole)

    def _control(self, type: Packet, reply: str = "") -> None:
        if type == Packet.RESEND:
            self._asked_for_resend = True
        if self._transport.publish(self._subject, prefix(type, self._transmitted, self.received), reply):
            self._bytes_to_acknowledge = 0
