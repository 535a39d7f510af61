"""One run of an agent: its life from a start to a stop.

A start claims the id, listens, runs `on_start`, and then lets loops, timers and calls begin. A stop moves unstarted
calls to the mailbox, lets running actions and loops finish, runs `on_stop` and gives up the id.
"""

import asyncio
import json
import logging
from collections.abc import Callable, Collection
from contextvars import Context
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from .. import _telemetry as telemetry
from .._agent.agent import StopReason
from .._agent.definition import AgentDefinition, run_method
from .._agent.scope import Scope, scope
from .._errors import LyceumError, message_of, quote
from .._exchange.exchange import Exchange
from .._exchange.inbound.agent_listener import AgentListener
from .._exchange.inbound.incoming_call import IncomingCall
from .._exchange.nats.subjects import random_name
from .._exchange.nats.transport import Msg
from .._exchange.registry.agent_errors import terminated
from .._exchange.registry.agent_record import AgentRecord, run_of
from .._wire.limits import MAX_CHAIN
from .._wire.value_reader import Binder
from .dispatch.dispatcher import Dispatcher
from .dispatch.run_context import RunContext
from .lifecycle.background_work import BackgroundWork
from .lifecycle.controls import answer_control, inspect
from .lifecycle.id_claim import claim_once_free
from .process_exit import exit_once_stopped

# The least time that a stop gives the server to store what it must, however short the grace.
_STORE_WAIT = 5


@dataclass(frozen=True)
class RunOptions:
    is_ephemeral: bool
    """The id is generated, so a stop closes the mailbox unless it says otherwise."""
    grace: float
    shutdown_on_loop_error: bool


@dataclass
class _StopRequest:
    reason: StopReason
    terminate: bool
    error: Exception | None
    context: telemetry.Context

    @property
    def ending(self) -> dict[str, str]:
        """How the run ends, for the registry and for callers."""
        return {"reason": self.reason, **({} if self.error is None else {"error": message_of(self.error)[:2000]})}


class AgentRun:
    ended: asyncio.Task[None]
    """Done once the run has stopped and given up its id. It exists from `start` on."""
    _starting: asyncio.Task[None]

    def __init__(self, exchange: Exchange, bind: Binder, definition: AgentDefinition, id: str, options: RunOptions):
        self.bind = bind
        self._exchange = exchange
        self.definition = definition
        self.id = id
        self.type = definition.profile["type"]
        # Tells this run from every other run of the same agent.
        self.run_id = random_name()
        self.state: Literal["starting", "running", "stopping"] = "starting"
        # Set once the id is claimed.
        self._listener: AgentListener | None = None
        # How `on_start` appears in the chain of each call that it waits for. A call that comes back here with this
        # entry would deadlock.
        self._start_entry = [id, f"start-{self.run_id}", f"{self.type}/on_start"]
        context = RunContext(id, definition, exchange.transport, bind)
        self.dispatcher = Dispatcher(context, self._start_entry)
        # Why it failed, or could not go on.
        self.error: Exception | None = None
        # The same, if it came from a loop or a timer, and so has reached no caller.
        self.loop_error: Exception | None = None
        self._options = options
        self._grace = options.grace
        self._origin = telemetry.active()
        self._background = BackgroundWork(context, self._origin, self._loop_failed)
        # Whether `on_start` succeeded. Only then does `on_stop` run.
        self._has_started = False
        # Set exactly when the state is "stopping".
        self._stop_request: _StopRequest | None = None
        self._stop_asked = asyncio.Event()
        self._end_announcement: Callable[[], None] | None = None

    def start(self) -> None:
        """Begins the run in the background. `started` waits for the outcome."""
        launcher = scope.get()
        chain = [*(launcher.chain or [] if launcher else [])[1 - MAX_CHAIN :], self._start_entry]
        self._exchange.presence.add_run(self.run_id)
        self._starting = asyncio.create_task(self._start(Scope(self.id, chain=chain)))
        self.ended = asyncio.create_task(self._stop_when_asked(), context=Context())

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
        if self._stop_request:
            self._stop_request.terminate |= terminate is True and self._stop_request.reason != "replaced"
            return
        terminate = reason != "replaced" and (self._options.is_ephemeral if terminate is None else terminate)
        self._stop_request = _StopRequest(reason, terminate, error, telemetry.active())
        self.error = error
        self.state = "stopping"
        self.dispatcher.close()
        self._background.stop()
        if self._listener:
            self._listener.stop_taking()
        self._stop_asked.set()

    def announce_stop(self) -> None:
        """From now until the run has ended, a launch of its id learns that it is stopping, and waits."""
        transport, subjects = self._exchange.transport, self._exchange.subjects

        def answer(message: Msg) -> None:
            if message.reply and subjects.allows_reply(message.reply):
                transport.publish(message.reply, json.dumps(inspect(self, 10)).encode())

        if not (self._end_announcement or self.ended.done()):
            self._end_announcement = transport.subscribe(f"{subjects.agent(self.id)}.{self.run_id}", answer)

    def call(self, call: IncomingCall) -> None:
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
        if not self._stop_request:
            telemetry.report(logging.ERROR, "Agent must stop", self.id, error)
        self.stop("replaced" if error.code == "ID_TAKEN" else "error", error=error)

    def _loop_failed(self, error: Exception) -> None:
        if self._options.shutdown_on_loop_error:
            self.stop("error", error=error)
            self.error = self.error or error
            self.loop_error = self.loop_error or error

    async def _start(self, hook_scope: Scope) -> None:
        exchange = self._exchange
        try:
            await exchange.host()
            profile = self.definition.profile
            claim = partial(
                exchange.registry.claim, self.id, profile, exchange.peer, self.run_id, self._options.is_ephemeral
            )
            record = await claim_once_free(exchange, self.id, self._stop_asked, claim)
            if self._stop_request or not record:
                return
            listener = self._listener = AgentListener(exchange.services, record, self)
            self._listener.start()
            await self._listener.open()
            if self._stop_request:
                return
            scope.set(hook_scope)
            with telemetry.agent_span("start", self.id, self.type):
                await run_method(self.definition.agent.on_start)
                self._debug("Agent started", {})
        except Exception as error:
            self.stop("error", error=error)
            self.error = self.error or error
            return
        except SystemExit as request:
            exit_once_stopped(request)
            return
        finally:
            hook_scope.chain = None
        self._has_started = True
        if not self._stop_request:
            self.state = "running"
            self._background.start(lambda: listener.is_owner)
            self.dispatcher.open(listener)

    async def _stop_when_asked(self) -> None:
        await self._stop_asked.wait()
        assert self._stop_request
        request = self._stop_request
        try:
            self.announce_stop()
            with (
                telemetry.within(request.context),
                telemetry.agent_span("stop", self.id, self.type, self._origin, stop_reason=request.reason),
            ):
                await self._send_callers_away(request)
                await self._end_work(request.reason)
                await self._release(request)
        finally:
            if self._listener:
                self._listener.close()
            if self._end_announcement:
                self._end_announcement()
            self._exchange.presence.remove_run(self.run_id)

    async def _send_callers_away(self, request: _StopRequest) -> None:
        if not self._listener:
            return
        refusal = terminated(self.id, request.ending) if request.terminate else None
        handing_over = self._exchange.transport.spawn(self.dispatcher.hand_over(self._listener, refusal))
        await self._finish("its unstarted calls", [handing_over], max(self._grace, _STORE_WAIT))
        for execution in list(self.dispatcher.queued):
            execution.abort(self._stopping())
        self._listener.send_callers_away(request.terminate, request.ending)

    async def _end_work(self, reason: StopReason) -> None:
        await self._finish("on_start", [self._starting], self._grace)
        await asyncio.gather(self._end_actions(), self._end_loops())
        if self._has_started:
            await self._finish("on_stop", [asyncio.create_task(self._on_stop(reason))], self._grace)

    async def _end_loops(self) -> None:
        tasks = self._background.tasks.values()
        await self._finish("its loops and timers", tasks, self._grace)
        await self._finish("its cancelled loops and timers", tasks, _STORE_WAIT)

    async def _end_actions(self) -> None:
        running = self.dispatcher.running
        # A stream may be endless, so it gets no grace.
        for execution in [each for each in running if each.call.streaming]:
            execution.abort(self._stopping())
        if running and (await asyncio.wait(running.values(), timeout=self._grace))[1]:
            self._warn_past_grace("its actions")
            for execution in list(running):
                execution.abort(self._stopping())
            await self._finish("its cancelled actions", list(running.values()), _STORE_WAIT)
            for execution in list(running):
                execution.abandon()

    async def _on_stop(self, reason: StopReason) -> None:
        scope.set(Scope(self.id))
        try:
            await run_method(self.definition.agent.on_stop, reason)
        except SystemExit as request:
            exit_once_stopped(request)
        except Exception as error:
            self.error = self.error or error
            fields = {"lyceum.agent.id": self.id, "lyceum.agent.member": "on_stop"}
            telemetry.log.exception("%s: on_stop failed", self.type, extra=fields)

    async def _release(self, request: _StopRequest) -> None:
        if self._listener:
            await self._listener.flush()
            await self._finish("its last writes", list(self.dispatcher.refusals), _STORE_WAIT)
        elif isinstance(request.error, LyceumError) and request.error.code == "ID_TAKEN":
            return

        async def is_ours(record: AgentRecord) -> bool:
            return run_of(record) == self.run_id

        try:
            async with asyncio.timeout(_STORE_WAIT):
                await self._exchange.registry.end(self.id, request.terminate, request.ending, is_ours)
        except (LyceumError, TimeoutError) as error:
            reason = str(error) or "the server did not answer in time"
            telemetry.report(logging.WARNING, "The stop could not be recorded in the registry", self.id, reason)
        self._debug("Agent stopped", {"lyceum.agent.stop_reason": request.reason, "terminated": request.terminate})

    async def _finish(self, what: str, tasks: Collection[asyncio.Task[Any]], grace: float) -> None:
        """Waits for tasks, and cancels those that outlast the grace."""
        if tasks and (late := (await asyncio.wait(tasks, timeout=grace))[1]):
            self._warn_past_grace(what)
            for task in late:
                task.cancel()

    def _stopping(self) -> LyceumError:
        return LyceumError("CANCELLED", f"Agent {quote(self.id)} is stopping.")

    def _warn_past_grace(self, what: str) -> None:
        fields = {"lyceum.agent.id": self.id, "grace_ms": self._grace * 1000}
        telemetry.log.warning("Stopping without %s, still running after the grace", what, extra=fields)

    def _debug(self, message: str, fields: dict[str, object]) -> None:
        telemetry.log.debug(message, extra={"lyceum.agent.id": self.id, **fields})
