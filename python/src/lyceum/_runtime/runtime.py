"""One run of one agent, from claiming its id to giving it up."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Collection
from contextvars import Context
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from .. import _telemetry as telemetry
from .._agent import StopReason
from .._errors import LyceumError, message_of, quote, terminated
from .._exchange.incoming import Incoming
from .._exchange.port import Port
from .._exchange.registry import Record, run_of
from .._exchange.subjects import random_name
from .._handle.caller import Caller
from .._limits import MAX_CHAIN
from .._scope import Scope, scope
from .anatomy import Anatomy
from .controls import answer_control
from .dispatcher import Dispatcher

if TYPE_CHECKING:
    from .._manager import Manager

# The least time that a stop gives the server to store what it must, however short the grace.
_STORE_WAIT = 5


@dataclass
class _Stop:
    reason: StopReason
    terminate: bool
    error: Exception | None
    context: telemetry.Context

    @property
    def ending(self) -> dict[str, str]:
        """How the run ends, for the registry and for callers."""
        return {"reason": self.reason, **({} if self.error is None else {"error": message_of(self.error)[:2000]})}


class Runtime:
    def __init__(self, manager: Manager, caller: Caller, anatomy: Anatomy, id: str, ephemeral: bool, grace: float):
        self.manager = manager
        self.caller = caller
        self.exchange = caller.exchange
        self.anatomy = anatomy
        self.id = id
        self.type = anatomy.profile["type"]
        self.run = random_name()
        self.log = telemetry.AgentLog(logging.getLogger(type(anatomy.agent).__module__), id, self.type)
        self.state: Literal["starting", "running", "stopping"] = "starting"
        self.port: Port | None = None
        self.dispatcher = Dispatcher(self)
        # `on_start` as a link in the chains of the calls that it makes.
        self.start_link = [id, f"start-{self.run}", f"{self.type}/on_start"]
        # Why it failed, or could not go on.
        self.error: Exception | None = None
        self._ephemeral = ephemeral
        self._grace = grace
        self._origin = telemetry.active()
        self._has_started = False
        self._request: _Stop | None = None
        self._stop_asked = asyncio.Event()
        launcher = scope.get()
        chain = [*(launcher.chain or [] if launcher else [])[1 - MAX_CHAIN :], self.start_link]
        anatomy.agent._lyceum_runtime = self
        self.exchange.presence.runs.add(self.run)
        self._starting = asyncio.create_task(self._start(Scope(id, chain=chain)))
        self.ended = asyncio.create_task(self._live(), context=Context())

    async def started(self) -> None:
        """Waits for `on_start`. If that fails, the id is given up before this raises."""
        try:
            await asyncio.wait([self._starting, self.ended], return_when=asyncio.FIRST_COMPLETED)
        except asyncio.CancelledError:
            self.stop("shutdown")
            self._starting.cancel()
            raise
        if not self._has_started:
            await asyncio.wait([self.ended])
            raise self.error or LyceumError("CANCELLED", f"Agent {quote(self.id)} was stopped before it had started.")

    def stop(self, reason: StopReason, terminate: bool | None = None, error: Exception | None = None) -> None:
        """Only the first request counts, except that a later one can still close the mailbox."""
        if self._request:
            self._request.terminate |= terminate is True and self._request.reason != "replaced"
            return
        terminate = reason != "replaced" and (self._ephemeral if terminate is None else terminate)
        self._request = _Stop(reason, terminate, error, telemetry.active())
        self.error = error
        self.state = "stopping"
        self.dispatcher.close()
        if self.port:
            self.port.stop_taking()
        self._stop_asked.set()

    def call(self, call: Incoming) -> None:
        self.mail(call.terms.get("after", 0))
        if call.action.startswith("$"):
            answer_control(self, call)
        else:
            self.dispatcher.accept(call)

    def mail(self, sequence: int) -> None:
        self.dispatcher.mail(sequence)

    def barrier(self, cleared: Callable[[], None]) -> None:
        self.dispatcher.enqueue(cleared)

    def evicted(self, error: LyceumError) -> None:
        if not self._request:
            telemetry.report(logging.ERROR, "Agent must stop", self.id, error)
        self.stop("replaced" if error.code == "ID_TAKEN" else "error", error=error)

    async def _start(self, hook_scope: Scope) -> None:
        exchange = self.exchange
        try:
            await exchange.host()
            record = await exchange.registry.claim(
                self.id, self.anatomy.profile, exchange.peer, self.run, self._ephemeral
            )
            if self._request:
                return
            self.port = Port(exchange, record, self)
            await self.port.open()
            if self._request:
                return
            scope.set(hook_scope)
            with telemetry.agent_span("start", self.id, self.type):
                await self.anatomy.agent.on_start()
                self._debug("Agent started", {})
        except Exception as error:
            self.stop("error", error=error)
            self.error = self.error or error
            return
        finally:
            hook_scope.chain = None
        self._has_started = True
        if not self._request:
            self.state = "running"
            self.dispatcher.open()

    async def _live(self) -> None:
        await self._stop_asked.wait()
        assert self._request
        request = self._request
        try:
            with (
                telemetry.within(request.context),
                telemetry.agent_span("stop", self.id, self.type, self._origin, stop_reason=request.reason),
            ):
                await self._send_callers_away(request)
                await self._end_work(request.reason)
                await self._release(request)
        finally:
            if self.port:
                self.port.close()
            self.exchange.presence.runs.discard(self.run)

    async def _send_callers_away(self, request: _Stop) -> None:
        if not self.port:
            return
        refusal = terminated(self.id, request.ending) if request.terminate else None
        handing_over = self.exchange.bus.spawn(self.dispatcher.hand_over(self.port, refusal))
        await self._finish("its unstarted calls", [handing_over], max(self._grace, _STORE_WAIT))
        for execution in list(self.dispatcher.queued):
            execution.abort(self._stopping())
        self.port.send_callers_away(request.terminate, request.ending)

    async def _end_work(self, reason: StopReason) -> None:
        running = self.dispatcher.running
        await self._finish("on_start", [self._starting], self._grace)
        # A stream may be endless, so it gets no grace.
        for execution in [each for each in running if each.call.streaming]:
            execution.abort(self._stopping())
        if running and (await asyncio.wait(running.values(), timeout=self._grace))[1]:
            self._overstayed("its actions")
            for execution in list(running):
                execution.abort(self._stopping())
            await self._finish("its cancelled actions", list(running.values()), _STORE_WAIT)
            for execution in list(running):
                execution.abandon()
        if self._has_started:
            await self._finish("on_stop", [asyncio.create_task(self._on_stop(reason))], self._grace)

    async def _on_stop(self, reason: StopReason) -> None:
        scope.set(Scope(self.id))
        try:
            await self.anatomy.agent.on_stop(reason)
        except Exception as error:
            self.error = self.error or error
            fields = {"lyceum.agent.id": self.id, "lyceum.agent.member": "on_stop"}
            telemetry.log.exception("%s: on_stop failed", self.type, extra=fields)

    async def _release(self, request: _Stop) -> None:
        if self.port:
            await self.port.flush()
            await self._finish("its last writes", list(self.dispatcher.chores), _STORE_WAIT)
        elif isinstance(request.error, LyceumError) and request.error.code == "ID_TAKEN":
            return

        async def is_ours(record: Record) -> bool:
            return run_of(record) == self.run

        try:
            async with asyncio.timeout(_STORE_WAIT):
                await self.exchange.registry.end(self.id, request.terminate, request.ending, is_ours)
        except (LyceumError, TimeoutError) as error:
            reason = str(error) or "the server did not answer in time"
            telemetry.report(logging.WARNING, "The stop could not be recorded in the registry", self.id, reason)
        self._debug("Agent stopped", {"lyceum.agent.stop_reason": request.reason, "terminated": request.terminate})

    async def _finish(self, what: str, tasks: Collection[asyncio.Task[Any]], grace: float) -> None:
        """Waits for tasks, and cancels those that outlast the grace."""
        if tasks and (late := (await asyncio.wait(tasks, timeout=grace))[1]):
            self._overstayed(what)
            for task in late:
                task.cancel()

    def _stopping(self) -> LyceumError:
        return LyceumError("CANCELLED", f"Agent {quote(self.id)} is stopping.")

    def _overstayed(self, what: str) -> None:
        fields = {"lyceum.agent.id": self.id, "grace_ms": self._grace * 1000}
        telemetry.log.warning("Stopping without %s, still running after the grace", what, extra=fields)

    def _debug(self, message: str, fields: dict[str, object]) -> None:
        telemetry.log.debug(message, extra={"lyceum.agent.id": self.id, **fields})
