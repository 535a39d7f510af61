"""One call on the agent's side: it runs the action, handles cancellation and sends the answer."""

import asyncio
import time
from collections.abc import AsyncIterable, Callable, Iterator
from contextvars import Context
from typing import Literal

from ... import _telemetry as telemetry
from ..._agent.definition import run_method
from ..._agent.scope import Call, Scope, scope
from ..._errors import CancelCode, LyceumError, quote
from ..._exchange.inbound.incoming_call import IncomingCall
from ..._wire.arguments import decode_arguments
from ..._wire.envelope import Kind
from ..._wire.limits import MAX_CHAIN
from ..._wire.outcome import DONE, Outcome, failed, thrown
from ..._wire.value_writer import encode_value
from ..process_exit import exit_once_stopped
from .run_context import RunContext
from .stream_writer import StreamWriter


class Execution:
    """It lasts from the call's arrival until its answer. The action runs in a task of its own."""

    def __init__(self, agent: RunContext, call: IncomingCall, on_end: Callable[["Execution"], None]) -> None:
        self.call = call
        self.phase: Literal["queued", "running", "over"] = "queued"
        self.method = f"{agent.type}/{call.action}"
        self.arrived_at = time.monotonic()
        self.trace: telemetry.CallTrace | None = None
        self._agent = agent
        self._on_end = on_end
        self._context = telemetry.extract(call.headers)
        self._task: asyncio.Task[None] | None = None
        self._stream: StreamWriter | None = None
        # Why it was aborted. Only the first reason counts.
        self._cancelled: LyceumError | None = None
        # Whether that reason is only that the reader of its stream has left, which is no failure.
        self._reader_left = False
        self._timer: asyncio.TimerHandle | None = None
        chain = call.terms.get("chain")
        waiting_calls = [*chain[1 - MAX_CHAIN :], [agent.id, call.id, self.method]] if chain else None
        self._scope = Scope(agent.id, Call(call.id, call.source, call.deadline), waiting_calls)

    def admit(self) -> None:
        """Begins the call's span and deadline timer, and makes it cancellable. The action runs at `start`."""
        call = self.call
        if not call.terms.get("quiet"):
            self.trace = self._start_trace()
            self._context = self.trace.context
        call.observer = self
        if call.deadline is not None:
            self._timer = asyncio.get_running_loop().call_later(call.deadline - time.time(), self.cancel, "TIMEOUT")

    def start(self, waited: bool) -> asyncio.Task[None]:
        self.phase = "running"
        if self.trace:
            self.trace.executing(waited)
        self._task = asyncio.create_task(self._run(), name=self.method, context=Context())
        # A task that is cancelled before its first step runs none of its code.
        self._task.add_done_callback(lambda _: self.abandon())
        return self._task

    def refuse(self, error: LyceumError) -> None:
        self._finish(failed(error), error)

    def cancel(self, code: CancelCode) -> None:
        if code == "LEFT":
            self._reader_left, code = self._cancelled is None, "CANCELLED"
        how = "passed its deadline" if code == "TIMEOUT" else "was cancelled"
        self.abort(LyceumError(code, f"The call to {self.method} of agent {quote(self._agent.id)} {how}."))

    def abort(self, error: LyceumError) -> None:
        if self._cancelled or self.phase == "over":
            return
        self._cancelled = error
        if not self._task:
            self.refuse(error)
            return
        self._task.cancel("LEFT" if self._reader_left else None)
        # The action may be slow to end, and the caller must not wait for that.
        self.call.answer(failed(error))

    def abandon(self) -> None:
        """Ends a call whose action gave no outcome."""
        if self.phase != "over":
            self.refuse(self._cancelled or LyceumError("CANCELLED", f"{self.method} was cancelled inside its agent."))

    def credit(self, items: int, size: int) -> None:
        if self._stream:
            self._stream.credit(items, size)

    def handed_over(self) -> None:
        """Ends a call's time here, with no answer."""
        self._end()
        if self.trace:
            self.trace.handed_over()

    def _start_trace(self) -> telemetry.CallTrace:
        call, agent = self.call, self._agent
        trace = telemetry.CallTrace(
            "server",
            self._context,
            id=call.id,
            target=agent.id,
            type=agent.type,
            action=call.action,
            source=call.source,
            one_way=call.one_way,
            writer=agent.id,
        )
        if call.action not in agent.definition.actions:
            trace.unknown()
        if call.mailed_at is not None:
            trace.mailed(call.mailed_at)
        return trace

    async def _run(self) -> None:
        action = self._agent.definition.actions[self.call.action]
        scope.set(self._scope)
        with telemetry.within(self._context):
            try:
                bound = action.signature.convert_arguments(
                    self.method, decode_arguments(self.call.body, self._agent.bind)
                )
            except LyceumError as error:
                self.refuse(error)
                return
            except Exception as error:
                # The code of an annotated class has failed, which is no fault of the caller.
                self._finish(thrown(error), error)
                return
            try:
                value = await run_method(action.run, *bound.args, **bound.kwargs)
                if isinstance(value, AsyncIterable | Iterator):
                    self._stream = StreamWriter(self._agent.transport, self.call)
                    failure = await self._stream.write(value)
                    self._finish(failed(failure) if failure else DONE, failure)
                else:
                    self._returned(value)
            except Exception as error:
                self._finish(thrown(error), error)
            except SystemExit as request:
                self._finish(thrown(request), request)
                exit_once_stopped(request)

    def _returned(self, value: object) -> None:
        agent = self._agent
        try:
            body = encode_value(None if self.call.one_way else value, "result", agent.transport.limits.max_value_bytes)
        except LyceumError as error:
            self.refuse(LyceumError(error.code, f"{self.method} of agent {quote(agent.id)} ran, but its {error}"))
        else:
            self._finish(Outcome(Kind.RESULT, body), None)

    def _finish(self, outcome: Outcome, error: BaseException | None) -> None:
        if self.phase == "over":
            return
        self.call.answer(outcome)
        self._end()
        if not self.trace:
            return
        if self._stream:
            self.trace.streamed(self._stream.count)
        cancelled = error is not None and error is self._cancelled
        self.trace.finish(None if cancelled and self._reader_left else error, cancelled)

    def _end(self) -> None:
        self.phase = "over"
        self._scope.call = self._scope.chain = None
        if self._timer:
            self._timer.cancel()
        self._on_end(self)
