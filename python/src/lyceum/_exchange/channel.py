"""Frames of any size between one caller and one run of an agent: each arrives once, in order, across reconnects."""

import math
import time
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Protocol

from .._limits import ENCODING_SLACK
from .._wire.envelope import Headers
from .bus import Bus, Msg, headers_of


class Packet(IntEnum):
    LAST = 1
    FIRST = 2
    MIDDLE = 3
    VOID = 4
    ACK = 5
    PROBE = 6
    RESEND = 7
    BYE = 8


_PREFIX = 13
_WINDOW = 4 * 1024 * 1024
_PACKET_COST = 128
_PROBE_AFTER = 0.5
# Room for a frame's head beside its value.
_HEAD_ROOM = 256 * 1024


def prefix(type: Packet, number: int, received: int) -> bytes:
    return bytes([type]) + number.to_bytes(6) + received.to_bytes(6)


BYE = prefix(Packet.BYE, 0, 0)


def is_bye(message: Msg) -> bool:
    return message.data[:1] == BYE[:1]


def opens_channel(message: Msg) -> bool:
    """Whether a packet on a channel that this end does not know can begin one."""
    return not is_bye(message) and message.data[7:_PREFIX] == bytes(6)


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

    def __init__(self, bus: Bus, subject: str, end: ChannelEnd) -> None:
        # The numbers of the last packet given to `send`, known to have arrived, and taken from the other end.
        self.sent = self.acknowledged = self.received = 0
        self.heard_at = self._ticked_at = time.monotonic()
        self.absent_since: float | None = None
        self._bus = bus
        self._subject = subject
        self._end = end
        self._unacknowledged: dict[int, _Outbound] = {}
        self._transmitted = self._ever_transmitted = self._resent_through = 0
        self._first_bounced = math.inf
        self._bytes_on_their_way = self._owed = 0
        self._asked_for_resend = False
        self._waiting_since: float | None = None
        self._probed_at = 0.0
        self._partial: _Partial | None = None

    @property
    def first_undelivered(self) -> float:
        """From this packet on, the other end has certainly taken nothing: it takes packets only in order."""
        return min(self._first_bounced, self._ever_transmitted + 1)

    def send(self, frame: bytes, headers: Headers | None = None) -> int:
        """Sends a frame, and gives the number of its last packet."""
        size = self._bus.part_size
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
        if len(data) < _PREFIX:
            return
        type, number = data[0], int.from_bytes(data[1:7])
        self.heard_at = time.monotonic()
        self.absent_since = None
        self._acknowledge(int.from_bytes(data[7:_PREFIX]))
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
            self._first_bounced = min(self._first_bounced, packet)

    def absent(self) -> float:
        """Notes that the other end is off the server, and gives for how long it has been."""
        if self.absent_since is None:
            self.absent_since = time.monotonic()
        return time.monotonic() - self.absent_since

    def reconnected(self) -> None:
        """Our own time away says nothing about the other end, which may need as long again."""
        self.absent_since = None
        self.heard_at = time.monotonic()
        self.probe()

    def tick(self, now: float, expecting: bool) -> None:
        """Sends what is owed, and probes when an ack is overdue or when an `expecting` owner has heard nothing."""
        # Silence while this process was blocked is not the other end's.
        if now - self._ticked_at > 10 * _PROBE_AFTER:
            self.heard_at = now
        self._ticked_at = now
        if self._owed:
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
            if not self._bus.publish(self._subject, data, self._end.bounce_subject(number), packet.headers):
                return
            self._transmitted = number
            self._ever_transmitted = max(self._ever_transmitted, number)
            packet.cost = len(data) + _PACKET_COST
            self._bytes_on_their_way += packet.cost
            self._owed = 0

    def _acknowledge(self, through: int) -> None:
        if not self.acknowledged < through <= self._ever_transmitted:
            return
        for number in range(self.acknowledged + 1, through + 1):
            cost = self._unacknowledged.pop(number).cost
            if number <= self._transmitted:
                self._bytes_on_their_way -= cost
        self.acknowledged = through
        self._transmitted = max(self._transmitted, through)
        if self._first_bounced <= through:
            self._first_bounced = math.inf
        self._waiting_since = None
        self._transmit()
        self._end.acknowledged()

    def _resend(self) -> None:
        # A packet that went out twice may have arrived, even if one of its copies bounces.
        self._resent_through = self._ever_transmitted
        self._first_bounced = math.inf
        self._transmitted = self.acknowledged
        self._bytes_on_their_way = 0
        self._transmit()

    def _data(self, type: int, number: int, message: Msg) -> None:
        if number != self.received + 1:
            if number <= self.received:
                self._owed += _PACKET_COST
            elif not self._asked_for_resend:
                self._control(Packet.RESEND)
            return
        self.received = number
        self._asked_for_resend = False
        self._owed += len(message.data) + _PACKET_COST
        if self._owed >= _WINDOW // 4:
            self._control(Packet.ACK)
        data = message.data[_PREFIX:]
        if type == Packet.FIRST:
            size = int.from_bytes(data[:4])
            whole = size <= self._bus.limits.max_value_bytes + ENCODING_SLACK + _HEAD_ROOM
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
        if self._bus.publish(self._subject, prefix(type, self._transmitted, self.received), reply):
            self._owed = 0
