"""A thread with a connection of its own, which keeps one host alive for the namespace while its event loop is blocked.

It renews the host's lease. The server drops a connection that does not read, so during a block the thread also listens
on the host's subjects, and callers find the host silent rather than gone. Channels send again what it throws away.
"""

import asyncio
import json
import math
import sys
import threading
import time
import traceback
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..._errors import LyceumError
from ..._telemetry import log
from ..._wire.limits import Limits
from ..nats.subjects import Subjects
from ..nats.transport import Msg, Transport

LEASE = b'{"v":1}'
_RENEWALS = 6
_PROBE_EVERY = 0.1
_STALL_AFTER = 0.4
_WARN_AFTER = 1
# A host that ends before this, and never blocks, costs no second connection.
_CONNECT_AFTER = 1
_CONNECT_AGAIN = 10
_RENEW_TIMEOUT = 2
# The server's numbers for a stream that has no leader, is offline or is too busy.
_PASSING_ERRORS = (10008, 10118, 10167)


def _waited_for_processor(thread: int) -> float:
    """The seconds for which a thread was ready to run and did not get to. Only Linux tells, so elsewhere it is 0."""
    try:
        return int(Path(f"/proc/self/task/{thread}/schedstat").read_text().split()[1]) / 1e9
    except (OSError, ValueError, IndexError):
        return 0


@dataclass
class MonitoredHost:
    """What the host's event loop and the thread share."""

    limits: Limits
    subjects: Subjects
    peer: str
    lease_subject: str
    connect: Callable[[], Awaitable[Transport]]
    probed: Callable[[], object]
    """Called on the host's loop, about ten times a second."""
    renewing: Callable[[bool], None]
    """Called on the host's loop, with whether the lease can be kept."""
    agent_subjects: set[str]
    valid_until: float = 0

    @property
    def duration(self) -> float:
        """A host may fall silent just before a renewal is due, and still gets all of `limits.host_lease`."""
        return self.limits.host_lease * (1 + 1 / _RENEWALS)

    @property
    def lease_headers(self) -> dict[str, str]:
        return {"Nats-TTL": f"{math.ceil(self.duration)}s"}


class HostMonitor:
    """It is made on the event loop that it is to watch."""

    def __init__(self, host: MonitoredHost) -> None:
        self._host = host
        self._loop = asyncio.get_running_loop()
        self._loop_thread = threading.get_ident()
        self._native_thread = threading.get_native_id()
        self._answered = threading.Event()
        self._closed = threading.Event()
        self._transport: Transport | None = None
        self._blocked_for = 0.0
        # What `_waited_for_processor` gave when the latest block was first noticed.
        self._waited_before = 0.0
        self._stalled_at = -math.inf
        self._stack = ""
        # The way to unsubscribe from each subject on which the thread listens in the host's place.
        self._standing_in: dict[str, Callable[[], None]] = {}

    def start(self) -> None:
        self._answered.set()
        threading.Thread(target=lambda: asyncio.run(self._run()), name="lyceum-monitor", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    @property
    def _is_alive(self) -> bool:
        return self._blocked_for < self._host.limits.max_block

    async def _run(self) -> None:
        renewing = asyncio.create_task(self._keep_lease())
        while not self._closed.is_set() and not self._loop.is_closed():
            began = time.monotonic()
            await asyncio.sleep(_PROBE_EVERY)
            # If this thread did not run either, the whole process was frozen or starved. That is not the loop's doing.
            self._watch(min(time.monotonic() - began, 3 * _PROBE_EVERY))
            self._stand_in()
        renewing.cancel()
        if self._transport:
            await self._transport.close()

    def _watch(self, passed: float) -> None:
        if self._answered.is_set():
            if self._deserves_warning():
                advice = "move such work to asyncio.to_thread() or a process"
                log.warning("The event loop was blocked for %.1f s; %s\n%s", self._blocked_for, advice, self._stack)
            self._blocked_for, self._stack = 0, ""
            self._answered.clear()
            self._on_loop(self._answer)
            return
        was_alive = self._is_alive
        if not self._blocked_for:
            self._waited_before = _waited_for_processor(self._native_thread)
        self._blocked_for += passed
        if self._blocked_for >= _STALL_AFTER:
            self._stalled_at = time.monotonic()
            if not self._stack and (frame := sys._current_frames().get(self._loop_thread)):
                self._stack = "".join(traceback.format_stack(frame, 10))
        if was_alive and not self._is_alive:
            self._host.valid_until = 0
            log.error(
                "The event loop is blocked past limits.max_block. Its agents may lose their ids.\n%s", self._stack
            )

    def _deserves_warning(self) -> bool:
        """A loop also falls silent while it gets no processor or modules load, and no code is to blame for that."""
        if self._blocked_for < _WARN_AFTER or "<frozen importlib" in self._stack:
            return False
        starved = _waited_for_processor(self._native_thread) - self._waited_before
        return self._blocked_for - starved >= _WARN_AFTER

    def _answer(self) -> None:
        self._answered.set()
        self._host.probed()

    def _on_loop(self, callback: Callable[[], None]) -> None:
        # The loop may have been closed.
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback)

    def _stand_in(self) -> None:
        """After a stall the host may first have to reconnect, so this goes on for that long."""
        host, wanted = self._host, set[str]()
        if not self._transport:
            return
        if self._is_alive and time.monotonic() - self._stalled_at <= host.limits.reconnect_grace:
            subject = host.subjects.peer(host.peer)
            wanted = host.agent_subjects.copy() | {subject, f"{subject}.*.>"}
        for subject in self._standing_in.keys() - wanted:
            self._standing_in.pop(subject)()
        for subject in wanted - self._standing_in.keys():
            self._standing_in[subject] = self._transport.subscribe(subject, lambda _: None)

    async def _keep_lease(self) -> None:
        host = self._host
        interval = host.limits.host_lease / _RENEWALS
        connect_at = time.monotonic() + min(_CONNECT_AFTER, interval)
        while time.monotonic() < connect_at and self._blocked_for < _STALL_AFTER:
            await asyncio.sleep(_PROBE_EVERY)
        while not self._transport:
            try:
                self._transport = await host.connect()
            except LyceumError:
                self._on_loop(lambda: host.renewing(False))
                await asyncio.sleep(_CONNECT_AGAIN)
        self._transport.subscribe(f"{host.subjects.peer(host.peer)}.monitor", self._asked)
        while True:
            answered = self._is_alive and await self._renew(self._transport)
            await asyncio.sleep(interval if answered else 2 * _PROBE_EVERY)

    async def _renew(self, transport: Transport) -> bool:
        """False after trouble that may pass."""
        host, sent_at = self._host, time.monotonic()
        try:
            answer = await transport.request(host.lease_subject, LEASE, _RENEW_TIMEOUT, host.lease_headers)
        except LyceumError:
            return False
        if (
            isinstance(answer, str)
            or (error := json.loads(answer.data).get("error", {})).get("err_code") in _PASSING_ERRORS
        ):
            return False
        # A lease that ran out in between stays invalid, until the host has checked its ids and says otherwise.
        if not error and time.monotonic() < host.valid_until:
            host.valid_until = sent_at + host.duration
        self._on_loop(lambda: host.renewing(not error))
        return True

    def _asked(self, message: Msg) -> None:
        if self._transport and message.reply and self._host.subjects.allows_reply(message.reply):
            self._transport.publish(message.reply, json.dumps({"v": 1, "alive": self._is_alive}).encode())
