"""Whether a run of an agent is still there, with no traffic while nobody asks."""

from collections.abc import Callable
from typing import Literal

from .bus import Msg, Watcher
from .jetstream import CONSUMER_NOT_FOUND, JetStream
from .store import Store
from .subjects import Subjects

_PING_TIMEOUT = 0.25
_LINGER_NANOSECONDS = 120 * 10**9


class Presence(Watcher):
    """A ping settles it, unless there is silence. Then the host's idle consumer tells whether it is connected."""

    def __init__(self, jetstream: JetStream, registry: Store, subjects: Subjects, peer: str) -> None:
        self.runs: set[str] = set()
        # What each does when a rival says that it has taken its id.
        self.doubts: dict[str, Callable[[], None]] = {}
        self._js = jetstream
        self._bus = jetstream.bus
        self._registry = registry
        self._subjects = subjects
        self._peer = peer

    async def announce(self) -> None:
        """Makes this manager's presence known. It must come before any record names it as an owner."""
        if self not in self._bus.watchers:
            self._bus.watchers.add(self)
            self._bus.subscribe(self._subjects.peer(self._peer), self._pinged)
        await self._add_consumer()

    async def of(self, peer: str, run: str) -> Literal["present", "busy", "absent"]:
        """A busy run is on the server, but its process does not answer. An absent one may only be reconnecting."""
        if peer == self._peer:
            return "present" if run in self.runs else "absent"
        answer = await self._bus.request(self._subjects.peer(peer), run.encode(), _PING_TIMEOUT)
        if answer != "silent":
            return "present" if answer != "absent" and answer.data == b"1" else "absent"
        info = await self._js.api(f"CONSUMER.INFO.{self._consumer(peer)}", {}, CONSUMER_NOT_FOUND)
        return "busy" if info.body.get("push_bound") else "absent"

    def depose(self, peer: str, run: str) -> None:
        """Tells a run that its id is taken. It may have come back, and seen its own record, since it was absent."""
        self._bus.publish(self._subjects.peer(peer), run.encode())

    def reconnected(self) -> None:
        # A long outage outlasts the consumer.
        self._bus.spawn(self._add_consumer())

    def close(self) -> None:
        if self in self._bus.watchers:
            self._bus.publish(f"$JS.API.CONSUMER.DELETE.{self._consumer(self._peer)}", b"")

    def _pinged(self, ping: Msg) -> None:
        run = ping.data.decode(errors="replace")
        if ping.reply and self._subjects.allows_reply(ping.reply):
            self._bus.publish(ping.reply, b"1" if run in self.runs else b"0")
        elif not ping.reply and run in self.doubts:
            self.doubts[run]()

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
