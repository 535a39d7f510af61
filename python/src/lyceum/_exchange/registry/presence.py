"""Finds out whether a run of an agent is still alive, and makes this manager's own runs known."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, Literal

from ..._errors import LyceumError
from ..._wire.json_values import read_json_object
from ..nats.jetstream import CONSUMER_NOT_FOUND, JetStream
from ..nats.subjects import Subjects
from ..nats.transport import Msg, Transport, TransportWatcher
from ..storage.stream_store import StreamStore
from .domain_guard import check_before_creating
from .host_lease import HostLease

_PING_TIMEOUT = 0.25
_LINGER_NANOSECONDS = 120 * 10**9
# In a consumer's metadata, this says that its host keeps a lease.
_LEASED = "lyceum.leased"
_TOO_MANY_CONSUMERS = 10026

OwnershipCheck = Callable[[], Coroutine[Any, Any, None]]
"""If another run has taken the id, it stops the run and raises ID_TAKEN."""

RunPresence = Literal["present", "busy", "absent", "expired"]
"""A busy run's process is alive, and does not answer. An absent run may only be reconnecting. An expired one looks
connected, but its host has let its lease run out: it is frozen, or its machine is gone."""


class Presence(TransportWatcher):
    """Pings the manager that hosts a run.

    A blocked process can't answer. So each host also subscribes to a JetStream consumer that never delivers anything,
    and the server can be asked whether that subscription is still there. The server is slow to notice a machine that
    has vanished, so a host with a monitor thread also keeps a lease in the registry.
    """

    def __init__(self, jetstream: JetStream, registry: StreamStore, subjects: Subjects, peer: str) -> None:
        # The runs that this manager hosts. Pings for any other are answered with "0".
        self._runs: set[str] = set()
        # For each listening run, what to call when another run says that it has taken the id.
        self._takeover_handlers: dict[str, OwnershipCheck] = {}
        self._js = jetstream
        self._transport = jetstream.transport
        self._registry = registry
        self._subjects = subjects
        self._peer = peer
        self._lease: HostLease | None = None

    def use_monitor(self, connect: Callable[[], Awaitable[Transport]]) -> None:
        """Once this manager hosts agents, a monitor thread connects in this way and keeps a lease for it."""
        self._lease = HostLease(self._js, self._subjects, self._peer, self, connect)

    async def check_domain(self) -> None:
        await check_before_creating(self._js, self._registry)

    async def check_ids(self) -> None:
        checks = [check() for check in self._takeover_handlers.values()]
        for error in await asyncio.gather(*checks, return_exceptions=True):
            if isinstance(error, LyceumError) and error.code != "ID_TAKEN":
                raise error

    def add_run(self, run: str) -> None:
        self._runs.add(run)

    def remove_run(self, run: str) -> None:
        self._runs.discard(run)

    def watch_takeover(self, run: str, handler: OwnershipCheck) -> None:
        """Calls the handler whenever another run says that it has taken this run's id."""
        self._takeover_handlers[run] = handler

    def unwatch_takeover(self, run: str) -> None:
        del self._takeover_handlers[run]

    async def announce(self) -> None:
        """Makes this manager's presence known. It must come before any record names it as an owner."""
        if self not in self._transport.watchers:
            self._transport.watchers.add(self)
            self._transport.subscribe(self._subjects.peer(self._peer), self._pinged, required=True)
        if self._lease:
            await self._lease.take()
        await self._add_consumer()

    async def of(self, peer: str, run: str) -> RunPresence:
        if peer == self._peer:
            return "present" if run in self._runs else "absent"
        answer = await self._transport.request(self._subjects.peer(peer), run.encode(), _PING_TIMEOUT)
        if answer != "silent":
            return "present" if answer != "absent" and answer.data == b"1" else "absent"
        return await self._judge_silent(peer)

    def announce_takeover(self, peer: str, run: str) -> None:
        """Tells a run that its id is taken. It may have come back, and seen its own record, since it was absent."""
        self._transport.publish(self._subjects.peer(peer), run.encode())

    def reconnected(self) -> None:
        # A long outage outlasts the consumer.
        self._transport.spawn(self._add_consumer())

    def failed(self, error: LyceumError) -> None:
        """Nothing may keep a host alive whose own connection is closed."""
        if self._lease and self._transport.closed:
            self._lease.close()

    def close(self) -> None:
        if self in self._transport.watchers:
            self._transport.publish(f"{self._transport.api_prefix}.CONSUMER.DELETE.{self._consumer(self._peer)}", b"")

    async def _judge_silent(self, peer: str) -> RunPresence:
        info = await self._js.api(f"CONSUMER.INFO.{self._consumer(peer)}", {}, CONSUMER_NOT_FOUND)
        has_consumer = info.code is None
        if has_consumer and not info.body.get("push_bound"):
            return "absent"
        if has_consumer and info.body["config"].get("metadata", {}).get(_LEASED) != "true":
            return "busy"
        if await self._registry.last(f"host.{peer.split('.')[1]}"):
            return "busy"
        # The lease may be missing through JetStream's fault, as after an outage. So the monitor has the last word.
        with suppress(LyceumError):
            subject = f"{self._subjects.peer(peer)}.monitor"
            answer = await self._transport.request(subject, b'{"ask":"alive"}', _PING_TIMEOUT)
            if not isinstance(answer, str) and read_json_object(answer.data).get("alive") is True:
                return "busy"
        return "expired" if has_consumer else "absent"

    def _pinged(self, ping: Msg) -> None:
        run = ping.data.decode(errors="replace")
        if ping.reply and self._subjects.allows_reply(ping.reply):
            self._transport.publish(ping.reply, b"1" if run in self._runs else b"0")
        elif not ping.reply and run in self._takeover_handlers:
            self._transport.spawn(self._takeover_handlers[run]())

    def _consumer(self, peer: str) -> str:
        return f"{self._registry.name}.peer-{peer.split('.')[1]}"

    async def _add_consumer(self) -> None:
        await self.publish_leased(self._lease is not None and self._lease.in_force)

    async def publish_leased(self, leased: bool) -> None:
        """Makes or updates the consumer. A host with a lease can do without one, if the account allows no more."""
        consumer = self._consumer(self._peer)
        config = {
            "durable_name": consumer.split(".")[1],
            "deliver_subject": self._subjects.peer(self._peer),
            "filter_subject": f"{self._registry.root}.nothing",
            "ack_policy": "none",
            "inactive_threshold": _LINGER_NANOSECONDS,
            "metadata": {_LEASED: "true" if leased else "false"},
        }
        request = {"stream_name": self._registry.name, "config": config}
        await self._js.api(
            f"CONSUMER.CREATE.{consumer}.{config['filter_subject']}",
            request,
            *([_TOO_MANY_CONSUMERS] if leased else []),
        )
