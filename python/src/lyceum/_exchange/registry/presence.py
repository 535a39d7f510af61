"""Finds out whether a run of an agent is still connected. There is no heartbeat: nothing is sent until someone asks."""

from collections.abc import Callable
from typing import Literal

from ..nats.jetstream import CONSUMER_NOT_FOUND, JetStream
from ..nats.subjects import Subjects
from ..nats.transport import Msg, TransportWatcher
from ..storage.stream_store import StreamStore

_PING_TIMEOUT = 0.25
_LINGER_NANOSECONDS = 120 * 10**9


class Presence(TransportWatcher):
    """Pings the manager that hosts a run.

    A blocked process can't answer. So each host also subscribes to a JetStream consumer that never delivers anything,
    and the server can be asked whether that subscription is still there.
    """

    def __init__(self, jetstream: JetStream, registry: StreamStore, subjects: Subjects, peer: str) -> None:
        # The runs that this manager hosts. Pings for any other are answered with "0".
        self._runs: set[str] = set()
        # For each listening run, what to call when another run says that it has taken the id.
        self._takeover_handlers: dict[str, Callable[[], None]] = {}
        self._js = jetstream
        self._transport = jetstream.transport
        self._registry = registry
        self._subjects = subjects
        self._peer = peer

    def add_run(self, run: str) -> None:
        self._runs.add(run)

    def remove_run(self, run: str) -> None:
        self._runs.discard(run)

    def watch_takeover(self, run: str, handler: Callable[[], None]) -> None:
        """Calls the handler whenever another run says that it has taken this run's id."""
        self._takeover_handlers[run] = handler

    def unwatch_takeover(self, run: str) -> None:
        del self._takeover_handlers[run]

    async def announce(self) -> None:
        """Makes this manager's presence known. It must come before any record names it as an owner."""
        if self not in self._transport.watchers:
            self._transport.watchers.add(self)
            self._transport.subscribe(self._subjects.peer(self._peer), self._pinged)
        await self._add_consumer()

    async def of(self, peer: str, run: str) -> Literal["present", "busy", "absent"]:
        """A busy run is on the server, but its process does not answer. An absent one may only be reconnecting."""
        if peer == self._peer:
            return "present" if run in self._runs else "absent"
        answer = await self._transport.request(self._subjects.peer(peer), run.encode(), _PING_TIMEOUT)
        if answer != "silent":
            return "present" if answer != "absent" and answer.data == b"1" else "absent"
        info = await self._js.api(f"CONSUMER.INFO.{self._consumer(peer)}", {}, CONSUMER_NOT_FOUND)
        return "busy" if info.body.get("push_bound") else "absent"

    def announce_takeover(self, peer: str, run: str) -> None:
        """Tells a run that its id is taken. It may have come back, and seen its own record, since it was absent."""
        self._transport.publish(self._subjects.peer(peer), run.encode())

    def reconnected(self) -> None:
        # A long outage outlasts the consumer.
        self._transport.spawn(self._add_consumer())

    def close(self) -> None:
        if self in self._transport.watchers:
            self._transport.publish(f"$JS.API.CONSUMER.DELETE.{self._consumer(self._peer)}", b"")

    def _pinged(self, ping: Msg) -> None:
        run = ping.data.decode(errors="replace")
        if ping.reply and self._subjects.allows_reply(ping.reply):
            self._transport.publish(ping.reply, b"1" if run in self._runs else b"0")
        elif not ping.reply and run in self._takeover_handlers:
            self._takeover_handlers[run]()

    def _consumer(self, peer: str) -> str:
        return f"{self._registry.name}.peer-{peer.split('.')[1]}"

    async def _add_consumer(self) -> None:
        consumer = self._consumer(self._peer)
        config = {
            "durable_name": consumer.split(".")[1],
            "deliver_subject": self._subjects.peer(self._peer),
            "filter_subject": f"{self._registry.root}.nothing",
            "ack_policy": "none",
            "inactive_threshold": _LINGER_NANOSECONDS,
        }
        request = {"stream_name": self._registry.name, "config": config}
        await self._js.api(f"CONSUMER.CREATE.{consumer}.{config['filter_subject']}", request)
