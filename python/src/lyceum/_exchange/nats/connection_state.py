"""Keeps track of whether a connection is up, and tells other parts when it drops, returns or is given up."""

import asyncio
import re
import time
from typing import Literal

from ..._errors import LyceumError
from ..._telemetry import log

_TICK = 0.1


class TransportWatcher:
    """Hears what happens to the connection, and gets a tick a few times a second while it is up."""

    def tick(self, now: float) -> None: ...

    def disconnected(self) -> None: ...

    def reconnected(self) -> None: ...

    def failed(self, error: LyceumError) -> None:
        """The server has been away for the whole grace, or the connection is closed for good."""

    def denied(self, subject: str, error: LyceumError) -> None:
        """The server's permissions or its limit of subscriptions refused this subject, which the client gives in lower case."""


class ConnectionState:
    def __init__(self, outage_grace: float) -> None:
        self.watchers: set[TransportWatcher] = set()
        self.phase: Literal["connecting", "connected", "away", "failed", "closed"] = "connecting"
        """A dropped connection is "away" within the outage grace, and "failed" beyond it. Both can still reconnect."""
        self.last_error: Exception | None = None
        """What the client reported last. It explains a connection that does not come about."""
        self._outage_grace = outage_grace
        # Set exactly while the phase is "failed" or "closed".
        self._failure: LyceumError | None = None
        self._outage_over = asyncio.Event()
        self._outage_timer: asyncio.TimerHandle | None = None

    def check(self) -> None:
        """Raises once waiting for the server has been given up."""
        if self._failure:
            raise LyceumError(self._failure.code, self._failure.message)

    async def ready(self) -> None:
        while self.phase == "away":
            await self._outage_over.wait()
        self.check()

    async def keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(_TICK)
            now = time.monotonic()
            for watcher in list(self.watchers):
                if self.phase == "connected" and watcher in self.watchers:
                    watcher.tick(now)

    def opened(self) -> None:
        self._enter("connected", None)

    def errored(self, error: Exception) -> None:
        self.last_error = error

    def denied(self, subject: str, message: str) -> None:
        for watcher in list(self.watchers):
            watcher.denied(subject, LyceumError("UNAVAILABLE", message))

    def dropped(self) -> None:
        if self.phase != "connected":
            return
        self.phase = "away"
        self._outage_over.clear()
        log.warning("The connection to NATS dropped; calls wait while it reconnects")
        self._outage_timer = asyncio.get_running_loop().call_later(self._outage_grace, self._outlasted_grace)
        for watcher in list(self.watchers):
            watcher.disconnected()

    def reconnected(self) -> None:
        if self.phase == "closed":
            return
        self._enter("connected", None)
        log.info("Reconnected to NATS")
        for watcher in list(self.watchers):
            watcher.reconnected()

    def close(self, error: LyceumError) -> None:
        self._fail("closed", error)

    def _outlasted_grace(self) -> None:
        refused = re.search("authoriz|authentic|credentials|certificate|maximum", str(self.last_error), re.IGNORECASE)
        what = f"refused the connection ({self.last_error})" if refused else "been away"
        message = f"The NATS server has {what} for {self._outage_grace} s. Calls work once it is back."
        self._fail("failed", LyceumError("UNAVAILABLE", message))

    def _fail(self, phase: Literal["failed", "closed"], error: LyceumError) -> None:
        if self.phase == "closed":
            return
        self._enter(phase, error)
        for watcher in list(self.watchers):
            watcher.failed(error)

    def _enter(self, phase: Literal["connected", "failed", "closed"], failure: LyceumError | None) -> None:
        if self._outage_timer:
            self._outage_timer.cancel()
        self.phase = phase
        self._failure = failure
        self._outage_over.set()
