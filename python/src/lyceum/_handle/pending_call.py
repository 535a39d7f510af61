"""One call as its caller waits for it: the timeout, the span, and the result or the items of a stream."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Any

from .. import _telemetry as telemetry
from .._agent.scope import scope
from .._errors import LyceumError, quote
from .._exchange.exchange import Exchange
from .._exchange.outbound.call_router import CallRouter
from .._exchange.outbound.outgoing_call import OutgoingCall
from .._wire.envelope import FIRST_CREDIT_BYTES, FIRST_CREDIT_ITEMS, Frame, Kind, encode_frame
from .._wire.outcome import Outcome, error_of
from .._wire.value_reader import Binder, Reader, decode_value

_MAX_WINDOW = 4096
_STAGE_WORDS = {"waiting": "before it was sent", "storing": "on its way to the mailbox", "mailbox": "in the mailbox"}


@dataclass(frozen=True)
class SendOptions:
    """How a call is sent."""

    timeout: float | None = None
    fail_if_offline: bool = False
    one_way: bool = False
    durable: bool = False
    id: str | None = None
    """Names the call, so that a repeat gets the first answer."""
    quiet: bool = False
    """Makes no spans or metrics. Controls such as `$ping` are sent this way."""


class PendingCall(OutgoingCall):
    """It lasts from the handle until it settles. For a stream that is when the stream ends."""

    def __init__(
        self, exchange: Exchange, bind: Binder, number: int, target: str, action: str, options: SendOptions
    ) -> None:
        self.number = number
        self.action = action
        self.is_stream = False
        self.value: Any = None
        self._exchange = exchange
        self._bind = bind
        self._target = target
        self._timeout = options.timeout
        self._router: CallRouter | None = None
        self._trace: telemetry.CallTrace | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._changed = asyncio.Event()
        self._over = False
        self._error: Exception | None = None
        # A stream's encoded items that have not all been read, oldest first.
        self._batches: deque[bytes] = deque()
        self._item_count = 0
        self.terms = {}
        if options.one_way:
            self.terms["oneWay"] = True
        if options.durable:
            self.terms["durable"] = True
        if options.id is not None:
            self.terms["id"] = options.id
        if options.fail_if_offline:
            self.terms["urgent"] = True
        if options.quiet:
            self.terms["quiet"] = True
        self._inherit()
        self.deadline = None if self._timeout is None else time.time() + self._timeout

    def _inherit(self) -> None:
        """A call made by an agent names that agent, and ends no later than the call that the agent is running."""
        if not (current := scope.get()):
            return
        self.terms["source"] = current.agent
        # Nobody waits for a one-way message, so it is part of no deadlock and outlives the call that sent it.
        if self.terms.get("oneWay"):
            return
        if current.chain:
            self.terms["chain"] = current.chain
        if current.call:
            self.terms["parent"] = current.call.id
            if current.call.deadline is not None:
                left = current.call.deadline - time.time()
                self._timeout = left if self._timeout is None else min(left, self._timeout)

    async def begin(self, body: bytes, type: str | None) -> None:
        """Sends the call, and waits for its outcome or the start of its stream. `type` is what the handle knows."""
        self.body = body
        context = telemetry.active()
        if not self.terms.get("quiet"):
            self._trace = self._start_trace(context, type)
            context = self._trace.context
        self.headers = self._exchange.transport.fitting(telemetry.inject(context))
        try:
            self._send()
        except LyceumError as error:
            self.fail(error)
        while not (self._over or self.is_stream):
            await self._wait()
        if self._error and not self.is_stream:
            raise self._error

    async def items(self) -> AsyncGenerator[Any, None]:
        """The items of a stream. It gives the producer credit as they are read, so a slow reader pauses it."""
        # How far the producer may be ahead. It grows only for a reader that keeps running out.
        window = FIRST_CREDIT_ITEMS
        owed_items = owed_bytes = in_a_row = 0
        while self._batches or not self._over:
            if not self._batches:
                if in_a_row >= window // 4 and window < _MAX_WINDOW:
                    self._credit(window, 0)
                    window *= 2
                in_a_row = 0
                await self._wait()
                continue
            batch = self._batches[0]
            reader = Reader(batch, self._bind)
            # An abort empties the batches.
            while self._batches and not reader.done:
                item = self._read(reader)
                owed_items, in_a_row = owed_items + 1, in_a_row + 1
                if reader.done:
                    owed_bytes += len(self._batches.popleft())
                if owed_items >= window // 2 or owed_bytes >= FIRST_CREDIT_BYTES // 2:
                    self._credit(owed_items, owed_bytes)
                    owed_items = owed_bytes = 0
                yield item
        if self._error:
            raise self._error

    def leave(self) -> None:
        """The reader has left the stream, which is no failure."""
        if self._router:
            self._router.cancel(self, "LEFT")
        self._end(None)

    def abort(self, error: LyceumError) -> None:
        if self._router:
            self._router.cancel(self, error.code)
        self._batches.clear()
        self._end(error)

    def sent(self, type: str) -> None:
        if self._trace:
            self._trace.sent(type)

    def queued(self) -> None:
        if self._trace:
            self._trace.queued()

    def receive(self, frame: Frame) -> None:
        if frame.kind == Kind.STREAM:
            self.is_stream = True
        elif frame.kind == Kind.ITEMS and frame.body:
            self._batches.append(frame.body)
            self._item_count += int(frame.detail(0) or 0)
        self._changed.set()

    def settle(self, outcome: Outcome) -> None:
        error = None
        try:
            if outcome.kind == Kind.RESULT:
                self.value = decode_value(outcome.body, self._bind)
            else:
                error = error_of(outcome, self._bind)
        except LyceumError as problem:
            error = problem
        self._end(error)

    def fail(self, error: Exception) -> None:
        self._end(error)

    def __str__(self) -> str:
        return f"The call to {quote(self.action)} of agent {quote(self._target)}"

    def _start_trace(self, parent: telemetry.Context, type: str | None) -> telemetry.CallTrace:
        name = self._exchange.name
        return telemetry.CallTrace(
            "client",
            parent,
            id=self.terms.get("id", f"{name}-{self.number}"),
            target=self._target,
            type=self._exchange.known_type(self._target) or type or "Agent",
            action=self.action,
            source=self.terms.get("source", f"client:{name}"),
            one_way=self.terms.get("oneWay", False),
            writer=self.terms.get("source"),
        )

    def _send(self) -> None:
        if self._timeout is not None:
            if self._timeout <= 0:
                raise self._timed_out()
            self._timer = asyncio.get_running_loop().call_later(self._timeout, lambda: self.abort(self._timed_out()))
        self._router = self._exchange.router(self._target)
        self._router.send(self)

    def _timed_out(self) -> LyceumError:
        when = f"after {max(0, round((self._timeout or 0) * 1000))} ms, {_STAGE_WORDS.get(self.stage, 'at the agent')}"
        fix = 'Allow more time, or see what holds it up with "lyceum calls"'
        return LyceumError("TIMEOUT", f"{self} timed out {when}. {fix}.")

    async def _wait(self) -> None:
        self._changed.clear()
        try:
            await self._changed.wait()
        except asyncio.CancelledError as cancel:
            # The action that made this call is a stream, and its reader has left.
            if cancel.args == ("LEFT",):
                self.leave()
                raise
            late = self.deadline is not None and time.time() >= self.deadline
            self.abort(self._timed_out() if late else LyceumError("CANCELLED", f"{self} was cancelled."))
            raise

    def _read(self, reader: Reader) -> Any:
        try:
            return reader.next()
        except LyceumError as error:
            self.abort(error)
            raise

    def _credit(self, items: int, size: int) -> None:
        if self.channel:
            self.channel.send(encode_frame(Kind.CREDIT, self.number, items, size))

    def _end(self, error: Exception | None) -> None:
        if self._over:
            return
        self._over = True
        self._error = error
        self._changed.set()
        if self._timer:
            self._timer.cancel()
        if self._trace:
            if self.is_stream:
                self._trace.streamed(self._item_count)
            self._trace.finish(error, isinstance(error, LyceumError) and error.code == "CANCELLED")
