"""Sends and receives on one NATS connection. The rest of the exchange reaches the server only through this."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.errors import Error as NatsError

from ..._errors import LyceumError
from ..._telemetry import report
from ..._wire.envelope import Headers
from ..._wire.limits import Limits
from .background_tasks import BackgroundTasks
from .client import ReconnectingClient
from .connection import open_connection
from .connection_state import ConnectionState, TransportWatcher
from .denials import Denials
from .open_requests import NoAnswer, OpenRequests

__all__ = ["Msg", "Transport", "TransportWatcher"]

_MAX_PART = 512 * 1024
_CLOSE_TIMEOUT = 2


class Transport:
    """`publish` and `subscribe` never wait, so no other code runs in the middle of a protocol step.

    They add to a queue, which one task writes to the server in order.
    """

    def __init__(self, limits: Limits, inbox_prefix: str, domain: str | None = None) -> None:
        self.limits = limits
        self.domain = domain
        self.api_prefix = "$JS.API" if domain is None else f"$JS.{domain}.API"
        self._client = ReconnectingClient()
        self._state = ConnectionState(limits.outage_grace)
        self._tasks = BackgroundTasks()
        self._requests = OpenRequests(inbox_prefix)
        self._denials = Denials()
        self._outbox: asyncio.Queue[Callable[[], Awaitable[None]]] = asyncio.Queue()
        self._required_subjects: set[str] = set()
        # What users of the transport need of its parts.
        self.watchers = self._state.watchers
        self.check = self._state.check
        self.ready = self._state.ready
        self.spawn = self._tasks.spawn
        self.check_room_to_subscribe = self._denials.check_room_to_subscribe
        self.agent_subjects: set[str] = set()
        """The subjects on which this connection takes calls."""
        self.hold_calls: Callable[[], asyncio.Task[None] | None] = lambda: None
        """While this gives a task, what comes on those subjects waits for it."""

    async def open(self, servers: str | Sequence[str] | None, options: dict[str, Any]) -> None:
        callbacks: dict[str, Callable[..., Awaitable[None]]] = {
            "error_cb": self._errored,
            "disconnected_cb": self._disconnected,
            "reconnected_cb": self._reconnected,
            "closed_cb": self._closed,
        }
        await self.spawn(open_connection(self._client, servers, options, callbacks, lambda: self._state.last_error))
        self._state.opened()
        self.watchers.add(self._requests)
        self.subscribe(f"{self._requests.inbox}.*", self._requests.answered, required=True)
        self.spawn(self._write())
        self.spawn(self._state.keep_ticking())

    @property
    def connected(self) -> bool:
        return self._state.phase == "connected"

    @property
    def closed(self) -> bool:
        return self._state.phase == "closed"

    @property
    def server_info(self) -> Mapping[str, Any]:
        """The client has no public way to give this."""
        return self._client._server_info

    @property
    def max_payload(self) -> int:
        return self._client.max_payload

    @property
    def part_size(self) -> int:
        """The most bytes of a value that go in one message. The rest is room for headers."""
        return min(_MAX_PART, self.max_payload // 2)

    def publish(self, subject: str, data: bytes, reply: str = "", headers: Headers | None = None) -> bool:
        """Whether the message was taken for sending. It may still be lost."""
        if self.connected:
            self._outbox.put_nowait(partial(self._client.publish, subject, data, reply, headers or None))
        return self.connected

    def fitting(self, headers: Headers) -> Headers:
        """The trace headers that fit in a message beside its data. The rest are dropped, so that they fail no call."""
        room = self.max_payload // 2 - 256
        sizes = {name: len(name) + len(value.encode()) + 4 for name, value in headers.items()}
        return {
            name: headers[name] for name in sorted(sizes, key=sizes.__getitem__) if (room := room - sizes[name]) >= 0
        }

    async def sent(self) -> None:
        """Waits until what was published is with the socket, so that code that blocks does not hold it up."""
        if self.connected:
            done = asyncio.Event()

            async def mark() -> None:
                done.set()

            self._outbox.put_nowait(mark)
            await done.wait()

    def subscribe(
        self, subject: str, receive: Callable[[Msg], None], *, required: bool = False, for_agent: bool = False
    ) -> Callable[[], None]:
        """Subscribes before any later publish, and gives a function that unsubscribes.

        If the server denies a `required` subscription, the transport closes.
        """
        subscriptions: list[Subscription] = []
        wanted = True
        if required:
            self._required_subjects.add(subject.lower())
        if for_agent:
            self.agent_subjects.add(subject)

        async def deliver(message: Msg) -> None:
            if for_agent and (hold := self.hold_calls()):
                await asyncio.wait([hold])
            try:
                if wanted:
                    receive(message)
            except Exception as error:
                report(logging.WARNING, "A message was refused", None, error)

        async def start() -> None:
            subscriptions.append(await self._client.subscribe(subject, cb=deliver))
            self._denials.subscribed(subject)
            self.spawn(self._denials.confirm(subject, self._client.flush))

        async def stop() -> None:
            if subscriptions:
                await subscriptions.pop().unsubscribe()

        def unsubscribe() -> None:
            nonlocal wanted
            wanted = False
            self.agent_subjects.discard(subject)
            self._outbox.put_nowait(stop)

        self._outbox.put_nowait(start)
        return unsubscribe

    async def request(self, subject: str, data: bytes, wait: float, headers: Headers | None = None) -> Msg | NoAnswer:
        await self.ready()
        return await self._requests.ask(subject, wait, lambda reply: self.publish(subject, data, reply, headers))

    async def close(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await self.sent()
        self._state.close(LyceumError("CLOSED", "The manager is closed. Use a handle from an open one."))
        with suppress(OSError, NatsError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await self._client.close()
        await self._tasks.cancel(_CLOSE_TIMEOUT)

    async def _write(self) -> None:
        while True:
            operation = await self._outbox.get()
            try:
                await operation()
            except (NatsError, OSError) as error:
                if self._client.is_connected:
                    report(logging.WARNING, "A message could not be sent", None, error)

    # The next four are the client's callbacks.

    async def _errored(self, error: Exception) -> None:
        self._state.errored(error)
        for subject, message in self._denials.read(error):
            if subject in self._required_subjects:
                self._state.close(LyceumError("UNAVAILABLE", message))
            self._state.denied(subject, message)

    async def _disconnected(self) -> None:
        if not self._client.is_closed:
            self._state.dropped()

    async def _reconnected(self) -> None:
        self._state.reconnected()

    async def _closed(self) -> None:
        why = f" ({self._client.last_error})" if self._client.last_error else ""
        self._state.close(LyceumError("CLOSED", f"The NATS connection was closed{why}. Connect again."))
