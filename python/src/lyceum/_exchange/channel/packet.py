"""The packets of a channel. Each begins with its type, its own number, and the number of the last packet received."""

from enum import IntEnum

from ..nats.transport import Msg


class Packet(IntEnum):
    # These four carry a frame, and are numbered. A frame that fits in one packet is just a LAST.
    LAST = 1
    FIRST = 2
    MIDDLE = 3
    # Replaces the LAST of a frame that was withdrawn, so that the receiver drops the frame.
    VOID = 4
    # These four manage the channel.
    ACK = 5
    PROBE = 6
    RESEND = 7
    BYE = 8


PREFIX_BYTES = 13


def prefix(type: Packet, number: int, received: int) -> bytes:
    return bytes([type]) + number.to_bytes(6) + received.to_bytes(6)


BYE = prefix(Packet.BYE, 0, 0)


def is_bye(message: Msg) -> bool:
    return message.data[:1] == BYE[:1]


def opens_channel(message: Msg) -> bool:
    """Whether a packet on a channel that this end does not know can begin one."""
    return not is_bye(message) and message.data[7:PREFIX_BYTES] == bytes(6)
