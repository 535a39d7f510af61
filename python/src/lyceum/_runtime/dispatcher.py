"""The order in which an agent's calls start."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from .._errors import LyceumError, quote
from .._exchange.incoming import Incoming
from .._exchange.port import Port
from .._telemetry import report
from .._wire.outcome import DONE, failed
from .execution import Execution

if TYPE_CHECKING:
    from .runtime import Runtime

_MAX_QUEUE = 100_000
# The arguments of waiting calls may take this many times the size of the largest value.
_QUEUE_BYTES_PER_VALUE = 4


class Dispatcher:
    """Starts calls in the order in which they came, direct calls and mail alike."""

    def __init__(self, runtime: Runtime) -> None:
        self.running: dict[Execution, asyncio.Task[None]] = {}
        # The direct calls that wait, in order.
        self.queued: dict[Execution, None] = {}
        # Letters that are being refused.
        self.chores: set[asyncio.Task[Any]] = set()
        self._runtime = runtime
        self._bus = runtime.exchange.bus
        # A number stands for the mail up to that sequence number, and a function for a barrier.
        self._queue: deque[Execution | int | Callable[[], None]] = deque()
        self._queued_bytes = 0
        self._state: Literal["starting", "open", "closed"] = "starting"
        self._pumping: asyncio.Task[None] | None = None
        # The mail up to here has been dealt with. Only real letters move it, since anyone can claim that there is mail.
        self._cursor = 0

    def accept(self, call: Incoming) -> None:
        execution = Execution(self._runtime, call)
        if error := self._unkeepable(call) or self._unknown(call) or self._deadlock(call) or self._overload(call):
            execution.refuse(error)
        elif self._state == "open" and not self._queue and not call.one_way:
            self.running[execution] = execution.start(False)
        else:
            if call.one_way:
                call.answer(DONE)
            self.queued[execution] = None
            self._queued_bytes += len(call.body)
            self.enqueue(execution)

    def mail(self, up_to: int) -> None:
        if up_to <= self._cursor:
            return
        # The first entry may be in use.
        if len(self._queue) > 1 and isinstance(last := self._queue[-1], int):
            self._queue[-1] = max(last, up_to)
        else:
            self.enqueue(up_to)

    def enqueue(self, entry: Execution | int | Callable[[], None]) -> None:
        self._queue.append(entry)
        self._wake()

    def release(self, execution: Execution) -> None:
        """A call no longer waits or runs. It leaves the queue when it reaches the front."""
        self.running.pop(execution, None)
        if execution in self.queued:
            del self.queued[execution]
            self._queued_bytes -= len(execution.call.body)

    def open(self) -> None:
        if self._state == "starting":
            self._state = "open"
            self._wake()

    def close(self) -> None:
        """Starts nothing more. A letter that is being taken still starts, since it has left the mailbox."""
        self._state = "closed"

    async def hand_over(self, port: Port, refusal: LyceumError | None) -> None:
        """Puts the calls that never started into the mailbox, or fails them if that is closing too."""
        if self._pumping:
            await self._pumping
        for execution in list(self.queued):
            call = execution.call
            if refusal:
                execution.refuse(refusal)
            elif execution.phase == "queued":
                execution.handed_over()
                try:
                    await port.mailbox.hand_over(call)
                except LyceumError as error:
                    if call.one_way:
                        report(logging.WARNING, "A one-way message was dropped", self._runtime.id, error)
                    call.answer(failed(error))

    def _wake(self) -> None:
        if self._state == "open" and self._queue and not self._pumping and self._runtime.port:
            self._pumping = self._bus.spawn(self._pump(self._runtime.port))

    async def _pump(self, port: Port) -> None:
        while self._state == "open" and self._queue:
            entry = self._queue[0]
            if isinstance(entry, int):
                if await self._read_mail(port, entry):
                    continue
            elif isinstance(entry, Execution):
                # The acknowledgement must leave first, since the action may block.
                if entry.call.one_way:
                    await self._bus.sent()
                if entry.phase == "queued" and self._state == "open":
                    self.release(entry)
                    self.running[entry] = entry.start(True)
            else:
                entry()
            self._queue.popleft()
        self._pumping = None

    async def _read_mail(self, port: Port, up_to: int) -> bool:
        """Deals with the next letter, but only while this run is known to own its id. False if there is none."""
        try:
            if port.is_owner:
                return self._cursor < up_to and await self._next_letter(port, up_to)
            await asyncio.sleep(0.05)
        except LyceumError as error:
            if self._state == "open":
                report(logging.WARNING, "The mailbox can't be read; trying again", self._runtime.id, error)
                await asyncio.sleep(1)
        return True

    async def _next_letter(self, port: Port, up_to: int) -> bool:
        entry = await port.mailbox.after(self._cursor)
        if not entry or entry.placed.sequence > up_to:
            return False
        call = await port.mailbox.open(entry)
        if self._state != "open" or not port.is_owner:
            return True
        if call and (error := self._unkeepable(call)):
            # Its sender may be gone, and the mail behind it must not wait to find out.
            chore = self._bus.spawn(port.mailbox.refuse(call, entry, error))
            self.chores.add(chore)
            chore.add_done_callback(self.chores.discard)
        elif call and await port.mailbox.take(call, entry):
            self._start_letter(call)
        self._cursor = entry.placed.sequence
        return True

    def _start_letter(self, call: Incoming) -> None:
        id = self._runtime.id
        if call.deadline is not None and call.deadline <= time.time():
            message = f"The call to {quote(call.action)} passed its deadline in the mailbox of agent {quote(id)}."
            if call.one_way:
                report(logging.WARNING, "A one-way message was dropped", id, message)
            call.answer(failed(LyceumError("TIMEOUT", message)))
            return
        execution = Execution(self._runtime, call)
        if error := self._unknown(call):
            execution.refuse(error)
        else:
            self.running[execution] = execution.start(False)

    def _unknown(self, call: Incoming) -> LyceumError | None:
        anatomy = self._runtime.anatomy
        return None if call.action in anatomy.actions else anatomy.unknown_action(self._runtime.id, call.action)

    def _unkeepable(self, call: Incoming) -> LyceumError | None:
        if not call.terms.get("durable") and "id" not in call.terms:
            return None
        message = f"Agent {quote(self._runtime.id)} runs in Python, which stores no answers, so it takes no durable or"
        return LyceumError("INVALID_ARGUMENT", f"{message} named call. Leave out `durable` and `id`.")

    def _deadlock(self, call: Incoming) -> LyceumError | None:
        chain = call.terms.get("chain", [])
        if self._state != "starting" or self._runtime.start_link not in chain:
            return None
        path = " → ".join([*(method for _, _, method in chain), f"{self._runtime.type}/{call.action}"])
        message = f"The call would wait for itself ({path}): no action runs before on_start ends. Use send() instead."
        return LyceumError("CALL_CYCLE", message)

    def _overload(self, call: Incoming) -> LyceumError | None:
        room = max(_QUEUE_BYTES_PER_VALUE * self._bus.limits.max_value_bytes, 2**26)
        if len(self.queued) < _MAX_QUEUE and self._queued_bytes + len(call.body) <= room:
            return None
        waiting = f"{len(self.queued)} calls ({self._queued_bytes} bytes) waiting"
        return LyceumError(
            "OVERLOADED", f"Agent {quote(self._runtime.id)} has {waiting}, and takes no more. Try later."
        )
