"""One NATS connection: its state, sending and receiving on it, and telling other parts when it drops or returns."""

import asyncio
import logging
import re
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from contextvars import Context
from functools import partial
from itertools import count
from typing import Any, Literal, TypeVar

from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.errors import Error as NatsError

from ..._errors import LyceumError
from ..._telemetry import log, report
from ..._wire.envelope import Headers
from ..._wire.limits import Limits
from .client import ReconnectingClient, is_subscription_limit
from .connection import open_connection
from .subjects import random_name

__all__ = ["Msg", "Transport", "TransportWatcher", "headers_of", "is_bounce"]

T = TypeVar("T")
NoAnswer = Literal["absent", "silent"]
"""Why a request has no answer: nobody is subscribed, or nobody answered in time."""

_TICK = 0.1
_MAX_PART = 512 * 1024
_CLOSE_TIMEOUT = 2
# For this long after the server has refused a subscription, the connection is taken to be still at its limit.
_AT_LIMIT_FOR = 1
_AT_LIMIT = (
    "A connection has reached the NATS server's limit of subscriptions (max_subscriptions), and can't subscribe. Each "
    "agent takes one, and one more for each of its callers. Raise the limit, or spread the agents over more managers."
)


class TransportWatcher:
    """Hears what happens to the connection, and gets a tick a few times a second while it is up."""

    def tick(self, now: float) -> None: ...

    def disconnected(self) -> None: ...

    def reconnected(self) -> None: ...

    def failed(self, error: LyceumError) -> None:
        """The server has been away for the whole grace, or the connection is closed for good."""

    def denied(self, subject: str, error: LyceumError) -> None:
        """The server's permissions or its limit of subscriptions refused this subject, which the client gives in lower case."""


class Transport:
    """`publish` and `subscribe` never wait, so no other code runs in the middle of a protocol step.

    They add to a queue, which one task writes to the server in order.
    """

    def __init__(self, limits: Limits, inbox_prefix: str, domain: str | None = None) -> None:
        self.limits = limits
        self.domain = domain
        self.api_prefix = "$JS.API" if domain is None else f"$JS.{domain}.API"
        self.watchers: set[TransportWatcher] = set()
        # "away" is a dropped connection within the outage grace, and "failed" one beyond it. Both can still reconnect.
        self._state: Literal["connecting", "connected", "away", "failed", "closed"] = "connecting"
        # Set exactly while the state is "failed" or "closed".
        self._failure: LyceumError | None = None
        self._last_error: Exception | None = None
        self._outage_over = asyncio.Event()
        self._outage_timer: asyncio.TimerHandle | None = None
        self._client = ReconnectingClient()
        self._outbox: asyncio.Queue[Callable[[], Awaitable[None]]] = asyncio.Queue()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._inbox = f"{inbox_prefix}.{random_name()}"
        self._numbers = count()
        # The unanswered requests by reply subject, each with the subject that it was sent to.
        self._requests: dict[str, tuple[str, asyncio.Future[Msg | NoAnswer]]] = {}
        self._required_subjects: set[str] = set()
        # The subjects whose subscriptions the server may still refuse for its limit. Its error does not name them.
        self._unconfirmed: list[str] = []
        self._at_limit_until = 0.0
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
        await self.spawn(open_connection(self._client, servers, options, callbacks, lambda: self._last_error))
        self._state = "connected"
        self.subscribe(f"{self._inbox}.*", self._answered, required=True)
        self.spawn(self._write())
        self.spawn(self._tick())

    @property
    def connected(self) -> bool:
        return self._state == "connected"

    @property
    def closed(self) -> bool:
        return self._state == "closed"

    @property
    def server_info(self) -> Mapping[str, Any]:
        """The client has no public way to give this."""
        return self._client._server_info

    def check_room_to_subscribe(self) -> None:
        """Raises if the server has just refused a subscription for its limit."""
        if time.monotonic() < self._at_limit_until:
            raise LyceumError("UNAVAILABLE", _AT_LIMIT)

    @property
    def max_payload(self) -> int:
        return self._client.max_payload

    @property
    def part_size(self) -> int:
        """The most bytes of a value that go in one message. The rest is room for headers."""
        return min(_MAX_PART, self.max_payload // 2)

    def check(self) -> None:
        """Raises once waiting for the server has been given up."""
        if self._failure:
            raise LyceumError(self._failure.code, self._failure.message)

    async def ready(self) -> None:
        while self._state == "away":
            await self._outage_over.wait()
        self.check()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Runs work outside any call and any trace, until the transport closes."""
        task = asyncio.create_task(work, context=Context())
        self._tasks.add(task)
        task.add_done_callback(self._task_ended)
        return task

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
            self._unconfirmed.append(subject.lower())
            self.spawn(self._confirm(subject.lower()))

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
        reply = f"{self._inbox}.{next(self._numbers)}"
        answer: asyncio.Future[Msg | NoAnswer] = asyncio.Future()
        self._requests[reply] = subject, answer
        self.publish(subject, data, reply, headers)
        try:
            async with asyncio.timeout(wait):
                return await answer
        except TimeoutError:
            return "silent"
        finally:
            del self._requests[reply]

    async def close(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await self.sent()
        self._fail("closed", LyceumError("CLOSED", "The manager is closed. Use a handle from an open one."))
        with suppress(OSError, NatsError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await self._client.close()
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_CLOSE_TIMEOUT)

    def _task_ended(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, LyceumError):
            log.error("Background work failed", exc_info=error)

    async def _confirm(self, subject: str) -> None:
        """The server answers a flush only after it has refused the earlier subscriptions."""
        with suppress(NatsError, OSError):
            await self._client.flush()
        self._unconfirmed.remove(subject)

    async def _write(self) -> None:
        while True:
            operation = await self._outbox.get()
            try:
                await operation()
            except (NatsError, OSError) as error:
                if self._client.is_connected:
                    report(logging.WARNING, "A message could not be sent", None, error)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK)
            now = time.monotonic()
            for watcher in list(self.watchers):
                if self.connected and watcher in self.watchers:
                    watcher.tick(now)

    def _answered(self, message: Msg) -> None:
        _, answer = self._requests.get(message.subject, ("", None))
        if answer and not answer.done():
            answer.set_result("absent" if is_bounce(message) else message)

    def _abandon_requests(self) -> None:
        for _, answer in self._requests.values():
            if not answer.done():
                answer.set_result("silent")

    async def _errored(self, error: Exception) -> None:
        self._last_error = error
        if is_subscription_limit(error):
            self._at_limit_until = time.monotonic() + _AT_LIMIT_FOR
            report(logging.WARNING, "The NATS server reported an error", None, _AT_LIMIT)
            for each in list(self._unconfirmed):
                self._denied(each, _AT_LIMIT)
            return
        denial = re.search(r'permissions violation for (\w+) to "([^"]*)"', str(error).lower())
        if not denial:
            log.debug("The NATS client reports: %r", error)
            return
        operation, subject = "publish" if denial[1] == "publish" else "subscribe", denial[2]
        message = (
            f"The NATS server denied permission to {operation} to {subject}. Grant it, or connect as another user."
        )
        self._denied(subject, message)

    def _denied(self, subject: str, message: str) -> None:
        if subject in self._required_subjects:
            self._fail("closed", LyceumError("UNAVAILABLE", message))
        for asked, answer in self._requests.values():
            if asked.lower() == subject and not answer.done():
                answer.set_exception(LyceumError("UNAVAILABLE", message))
        for watcher in list(self.watchers):
            watcher.denied(subject, LyceumError("UNAVAILABLE", message))

    async def _disconnected(self) -> None:
        if not self.connected or self._client.is_closed:
            return
        self._state = "away"
        self._outage_over.clear()
        log.warning("The connection to NATS dropped; calls wait while it reconnects")
        grace = self.limits.outage_grace
        self._outage_timer = asyncio.get_running_loop().call_later(grace, self._outlasted_grace)
        self._abandon_requests()
        for watcher in list(self.watchers):
            watcher.disconnected()

    def _outlasted_grace(self) -> None:
        refused = re.search("authoriz|authentic|credentials|maximum", str(self._last_error), re.IGNORECASE)
        what = f"refused the connection ({self._last_error})" if refused else "been away"
        message = f"The NATS server has {what} for {self.limits.outage_grace} s. Calls work once it is back."
        self._fail("failed", LyceumError("UNAVAILABLE", message))

    async def _reconnected(self) -> None:
        if self._state == "closed":
            return
        self._enter("connected", None)
        log.info("Reconnected to NATS")
        for watcher in list(self.watchers):
            watcher.reconnected()

    async def _closed(self) -> None:
        why = f" ({self._client.last_error})" if self._client.last_error else ""
        self._fail("closed", LyceumError("CLOSED", f"The NATS connection was closed{why}. Connect again."))

    def _fail(self, state: Literal["failed", "closed"], error: LyceumError) -> None:
        if self._state == "closed":
            return
        self._enter(state, error)
        self._abandon_requests()
        for watcher in list(self.watchers):
            watcher.failed(error)

    def _enter(self, state: Literal["connected", "failed", "closed"], failure: LyceumError | None) -> None:
        if self._outage_timer:
            self._outage_timer.cancel()
        self._state = state
        self._failure = failure
        self._outage_over.set()


def is_bounce(message: Msg) -> bool:
    """Whether this is a bounce: the server's "no responders" reply to a message that had no subscriber."""
    return not message.data and (message.headers or {}).get("Status") == "503"


def headers_of(given: Mapping[str, str] | None) -> Headers:
    """A message's headers by their lower-case names, without the server's own."""
    lowered = {name.lower(): value for name, value in (given or {}).items()}
    return {name: value for name, value in lowered.items() if not name.startswith(("nats-", "lyceum-"))}
