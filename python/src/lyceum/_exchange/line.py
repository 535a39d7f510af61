"""The caller's end of a channel."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import TYPE_CHECKING

from .._errors import LyceumError
from .._wire.envelope import Headers, read_frame
from .channel import Channel
from .outgoing import Outgoing

if TYPE_CHECKING:
    from .link import Link

# After this much silence the registry is asked, since a ping alone can't tell busy from dead.
_DOUBT_AFTER = 1.0


class Line:
    """Leads to one run of an agent, and notices when that run is gone."""

    def __init__(self, link: Link, name: str, inbox: str) -> None:
        self.name = name
        self.inbox = inbox
        self.channel = Channel(link.exchange.bus, f"{link.subject}.{name}", self)
        # The number of calls that expect an answer here.
        self.open = 0
        # The last mail that this run is known to have heard of.
        self.after = 0
        # The agent takes no more calls here.
        self.closing = False
        # The packet of the last one-way message that the agent holds and may not have started, or 0.
        self.held = 0
        self._link = link
        self._bus = link.exchange.bus
        self._checking = False
        self._checked_at = 0.0

    def frame(self, data: bytes, headers: Headers, whole: bool) -> None:
        self._link.receive(self, read_frame(data), whole)

    def acknowledged(self) -> None: ...

    def bye(self) -> None:
        self._link.lose(self)

    def bounce_subject(self, packet: int) -> str:
        return f"{self.inbox}.{packet}"

    def answered(self, call: Outgoing) -> None:
        """An action has answered. A control or a refused call would prove nothing about the calls before it."""
        self.after = max(self.after, call.after)
        if call.packet > self.held:
            self.held = call.packet if call.terms.get("oneWay") else 0

    def bounced(self, packet: int) -> None:
        self.channel.bounced(packet)
        if (self.channel.absent_since is None or packet == 0) and not self._link.depends_on(self):
            self._link.lose(self)
        else:
            self._absent()

    def tick(self, now: float) -> None:
        channel = self.channel
        channel.tick(now, self.open > 0)
        if not self.open and channel.sent == channel.acknowledged:
            self._checked_at = now
        patience = _DOUBT_AFTER if channel.absent_since is None else _DOUBT_AFTER / 4
        if not self._checking and now - max(channel.heard_at, self._checked_at) > patience:
            self._checking = True
            self._bus.spawn(self._check())

    async def _check(self) -> None:
        state = None
        # A caller may have no right to read the registry. Bounces alone then decide.
        with suppress(LyceumError):
            state = await self._link.exchange.registry.run_state(self._link.id, self.name.partition("-")[0])
        self._checking = False
        self._checked_at = time.monotonic()
        if state == "ended":
            self._link.lose(self)
        elif state == "absent" and self._bus.connected:
            self._absent()

    def _absent(self) -> None:
        if self.channel.absent() >= self._bus.limits.reconnect_grace:
            self._link.lose(self)
