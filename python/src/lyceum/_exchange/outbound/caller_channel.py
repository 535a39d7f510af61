"""The caller's end of a channel. It leads to one run of an agent, and notices when that run is gone."""

import asyncio
import time
from contextlib import suppress
from typing import Literal, Protocol

from ..._errors import LyceumError
from ..._wire.envelope import Frame, Headers, Kind, encode_frame, read_frame
from ..channel.channel import Channel
from ..nats.transport import Msg, Transport
from ..registry.registry import Registry

# After this many seconds of silence the registry is asked, since silence alone can't tell a busy agent from a dead one.
_CHECK_AFTER = 1.0


class ChannelOwner(Protocol):
    """What a caller's channel tells and asks its router."""

    def receive(self, channel: "CallerChannel", frame: Frame, whole: bool) -> None: ...

    def depends_on(self, channel: "CallerChannel") -> bool: ...

    def lose(self, channel: "CallerChannel") -> None: ...


class CallerChannel:
    def __init__(
        self,
        transport: Transport,
        registry: Registry,
        owner: ChannelOwner,
        *,
        id: str,
        name: str,
        subject: str,
        inbox: str,
    ) -> None:
        """Packets go to agent `id` on `subject`, and come back on `inbox`. The name begins with the id of the run."""
        self.name = name
        self.inbox = inbox
        # While "closing", the agent is stopping: it takes no new calls here, but still answers those that it took.
        self.state: Literal["open", "closing", "closed"] = "open"
        # The sequence number of the last mail that this run is known to have heard of. It only grows.
        self.known_mail = 0
        self._transport = transport
        self._registry = registry
        self._owner = owner
        self._id = id
        self._channel = Channel(transport, subject, self)
        # The number of calls that expect an answer here.
        self._call_count = 0
        # The packet of the last one-way message that the agent has acknowledged and may not have started.
        self._held_packet: int | None = None
        # Whether the agent may hold calls that were sent here and have not started. It is "asked" once a barrier is sent.
        self._held_calls: Literal["none", "possible", "asked"] = "none"
        self._cleared = asyncio.Event()
        # At most one check of the registry is under way.
        self._check_state: Literal["idle", "checking"] = "idle"
        self._checked_at = self._channel.heard_at

    @property
    def heard_at(self) -> float:
        return self._channel.heard_at

    @property
    def first_undelivered(self) -> float:
        """From this packet on, the agent has certainly received nothing."""
        return self._channel.first_undelivered

    @property
    def all_acknowledged(self) -> bool:
        return self._channel.sent == self._channel.acknowledged

    @property
    def holds_one_way(self) -> bool:
        """Whether the agent may hold a one-way message that it has not started."""
        return self._held_packet is not None

    @property
    def is_clear(self) -> bool:
        """Whether every call sent here has started, or has been moved to the mailbox."""
        return self._held_calls == "none"

    def send(self, frame: bytes) -> None:
        self._channel.send(frame)

    def send_call(self, frame: bytes, headers: Headers) -> int:
        """Gives the number of the call's last packet."""
        self._held_calls = "possible"
        return self._channel.send(frame, headers)

    async def clear(self) -> None:
        """Waits until the channel is clear, or takes no more calls. No call may be sent meanwhile."""
        self._held_calls = "asked"
        self._cleared.clear()
        self.send(encode_frame(Kind.BARRIER, 0))
        await self._cleared.wait()

    def withdraw(self, packet: int) -> None:
        self._channel.withdraw(packet)

    def receive(self, message: Msg) -> None:
        self._channel.receive(message)

    def add_call(self) -> None:
        self._call_count += 1

    def remove_call(self) -> None:
        self._call_count -= 1

    def answered(self, packet: int, after: int, one_way: bool) -> None:
        """An action has answered the call that ended with `packet`.

        So the agent has heard of the mail up to `after`. Unless the call was one-way, which is answered on arrival,
        the agent has also started every earlier call.
        """
        self.known_mail = max(self.known_mail, after)
        if self._held_packet is None or packet > self._held_packet:
            self._held_packet = packet if one_way else None

    def bounced(self, packet: int) -> None:
        """The server had no subscriber for this packet. Probes have the number 0."""
        self._channel.bounced(packet)
        # If no call's fate depends on this channel, there is no need to wait for the agent to reconnect.
        if (self._channel.absent_since is None or packet == 0) and not self._owner.depends_on(self):
            self._owner.lose(self)
        else:
            self._note_absence()

    def reconnected(self) -> None:
        self._channel.reconnected()

    def tick(self, now: float) -> None:
        channel = self._channel
        expects_answer = self._call_count > 0 or self._held_calls == "asked"
        channel.tick(now, expects_answer)
        if not expects_answer and self.all_acknowledged:
            self._checked_at = now
        interval = _CHECK_AFTER if channel.absent_since is None else _CHECK_AFTER / 4
        if self._check_state == "idle" and now - max(channel.heard_at, self._checked_at) > interval:
            self._check_state = "checking"
            self._transport.spawn(self._check_run())

    def close(self) -> None:
        self.state = "closed"
        self._channel.close()
        self._note_cleared()

    # The next four are the `ChannelEnd` protocol.

    def frame(self, data: bytes, headers: Headers, whole: bool) -> None:
        frame = read_frame(data)
        if frame.kind == Kind.CLOSING and self.state != "closed":
            self.state = "closing"
        # A stopping agent has moved its unstarted calls to the mailbox before it says so.
        if frame.kind in (Kind.CLOSING, Kind.CLEARED):
            self._note_cleared()
        self._owner.receive(self, frame, whole)

    def acknowledged(self) -> None: ...

    def bye(self) -> None:
        self._owner.lose(self)

    def bounce_subject(self, packet: int) -> str:
        return f"{self.inbox}.{packet}"

    def _note_cleared(self) -> None:
        self._held_calls, self._held_packet = "none", None
        self._cleared.set()

    async def _check_run(self) -> None:
        run_state = None
        # A caller may have no right to read the registry. Bounces alone then decide.
        with suppress(LyceumError):
            run_state = await self._registry.run_state(self._id, self.name.partition("-")[0])
        self._check_state = "idle"
        self._checked_at = time.monotonic()
        if run_state == "ended":
            self._owner.lose(self)
        elif run_state == "absent" and self._transport.connected:
            self._note_absence()

    def _note_absence(self) -> None:
        if self._channel.absent() >= self._transport.limits.reconnect_grace:
            self._owner.lose(self)
