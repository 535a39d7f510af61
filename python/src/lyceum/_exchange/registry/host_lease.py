"""A host's lease: a key in the registry that the server deletes unless it is stored again in time.

The monitor thread does that. This is the event loop's side, which holds calls back when the lease has run out.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol

from ..._errors import LyceumError
from ..._telemetry import log
from ..monitor.host_monitor import LEASE, HostMonitor, MonitoredHost
from ..nats.jetstream import JetStream
from ..nats.subjects import Subjects
from ..nats.transport import Transport

_CHECK_AGAIN = 0.25


class LeaseHolder(Protocol):
    async def publish_leased(self, leased: bool) -> None:
        """Tells other processes whether to judge this host by its lease."""

    async def check_ids(self) -> None:
        """Stops each run whose id has been taken. It raises if the registry could not be read."""


class HostLease:
    def __init__(
        self,
        jetstream: JetStream,
        subjects: Subjects,
        peer: str,
        holder: LeaseHolder,
        connect: Callable[[], Awaitable[Transport]],
    ) -> None:
        self._js = jetstream
        self._transport = jetstream.transport
        self._holder = holder
        subject = f"{subjects.root}.registry.host.{peer.split('.')[1]}"
        limits, listened = self._transport.limits, self._transport.agent_subjects
        self._host = MonitoredHost(limits, subjects, peer, subject, connect, self.lapse, self._renewing, listened)
        self._monitor: HostMonitor | None = None
        self.in_force = False
        """Whether others judge this host by its lease. If not, being connected is enough."""
        self._changing: asyncio.Task[None] | None = None
        self._checking: asyncio.Task[None] | None = None

    async def take(self) -> None:
        """Stores the first lease, and leaves the next ones to the monitor."""
        if self._monitor:
            return
        self._monitor = HostMonitor(self._host)
        self._transport.hold_calls = self.lapse
        self._host.valid_until = time.monotonic() + self._host.duration
        # A runtime without threads, or a store that refuses the write, leaves the host without a lease.
        with suppress(RuntimeError, LyceumError):
            self._monitor.start()
            await self._store()
            self.in_force = True

    def lapse(self) -> asyncio.Task[None] | None:
        """Nothing while work may start. After the lease has run out, the task that checks this host's ids."""
        if not self._checking and self.in_force and time.monotonic() >= self._host.valid_until:
            self._checking = self._transport.spawn(self._check())
        return self._checking

    def close(self) -> None:
        self.in_force = False
        if self._monitor:
            self._monitor.close()

    async def _store(self) -> None:
        await self._js.request(self._host.lease_subject, LEASE, self._host.lease_headers)

    def _renewing(self, leased: bool) -> None:
        if leased != self.in_force and self._transport.connected and (not self._changing or self._changing.done()):
            self._changing = self._transport.spawn(self._change(leased))

    async def _change(self, leased: bool) -> None:
        """The lease stays in force until others have been told that it is not."""
        await self._holder.publish_leased(leased)
        self.in_force = leased
        if not leased:
            log.warning("This host has no lease, and counts as alive for as long as it is connected")

    async def _check(self) -> None:
        """The lease is stored first, so that no id can be taken after it has been checked."""
        log.warning("This host's lease ran out; no call starts until it has checked its ids")
        while self.in_force:
            began = time.monotonic()
            # A store that refuses writes must not hold up the work for good.
            with suppress(LyceumError):
                await self._store()
            self._host.valid_until = began + self._host.duration
            with suppress(LyceumError):
                await self._holder.check_ids()
                if time.monotonic() < self._host.valid_until:
                    break
            await asyncio.sleep(_CHECK_AGAIN)
        self._checking = None
