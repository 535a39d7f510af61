"""Decides when each of an agent's calls starts, so that direct calls and mail start in the order sent."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Literal

from ..._errors import LyceumError, quote
from ..._exchange.inbound.agent_listener import AgentListener
from ..._exchange.inbound.incoming_call import IncomingCall
from ..._telemetry import add_live_agent, remove_live_agent, report
from ..._wire.outcome import DONE, failed
from .execution import Execution
from .run_context import RunContext

_MAX_QUEUE = 100_000
# The arguments of waiting calls may take this many times the size of the largest value.
_QUEUE_BYTES_PER_VALUE = 4


class Dispatcher:
    """Starts calls in the order in which they came, direct calls and mail alike."""

    def __init__(self, agent: RunContext, start_entry: list[str]) -> None:
        """`start_entry` is how `on_start` appears in the chain of a call that it waits for."""
        self.running: dict[Execution, asyncio.Task[None]] = {}
        # The direct calls that wait, in order.
        self.queued: dict[Execution, None] = {}
        # The refusals of mailbox messages that are still under way. A stop waits for them.
        self.refusals: set[asyncio.Task[Any]] = set()
        self._agent = agent
        self._transport = agent.transport
        self._start_entry = start_entry
        # Set by `open`.
        self._listener: AgentListener | None = None
        # What starts next. A number stands for the mail up to that sequence number. A function is a barrier, which is
        # called once all before it has started.
        self._queue: deque[Execution | int | Callable[[], None]] = deque()
        # The total size of the arguments of the calls in `queued`.
        self._queued_bytes = 0
        self._state: Literal["starting", "open", "closed"] = "starting"
        # The one task that works through the queue, while there is one.
        self._draining: asyncio.Task[None] | None = None
        # The mail up to here has been dealt with. Only a stored message moves it, since a notice of mail may be false.
        self._mail_cursor = 0

    def accept(self, call: IncomingCall) -> None:
        execution = self._admit(call)
        if (
            error := self._needs_stored_answer(call)
            or self._unknown(call)
            or self._deadlock(call)
            or self._overload(call)
        ):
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
        if up_to <= self._mail_cursor and not (self._listener and self._listener.mailbox.rewinds.is_suspected):
            return
        # Merge with the last entry, unless that is also the first, which may be being read now.
        if len(self._queue) > 1 and isinstance(last := self._queue[-1], int):
            self._queue[-1] = max(last, up_to)
        else:
            self.enqueue(up_to)

    def enqueue(self, entry: Execution | int | Callable[[], None]) -> None:
        self._queue.append(entry)
        self._start_draining()

    def release(self, execution: Execution) -> None:
        """A call no longer waits or runs. It leaves the queue when it reaches the front."""
        self.running.pop(execution, None)
        if execution in self.queued:
            del self.queued[execution]
            self._queued_bytes -= len(execution.call.body)

    def open(self, listener: AgentListener) -> None:
        """Lets calls start, once `on_start` has ended."""
        if self._state == "starting":
            self._listener = listener
            self._state = "open"
            add_live_agent(self, self._agent.type, self.queued)
            self._start_draining()

    def close(self) -> None:
        """Starts nothing more. A message that is being taken still starts, since it has left the mailbox."""
        self._state = "closed"
        remove_live_agent(self)

    async def hand_over(self, listener: AgentListener, refusal: LyceumError | None) -> None:
        """Puts the calls that never started into the mailbox, or fails them if that is closing too."""
        if self._draining:
            await self._draining
        for execution in list(self.queued):
            call = execution.call
            if refusal:
                execution.refuse(refusal)
            elif execution.phase == "queued":
                execution.handed_over()
                try:
                    await listener.mailbox.hand_over(call)
                except LyceumError as error:
                    if call.one_way:
                        report(logging.WARNING, "A one-way message was dropped", self._agent.id, error)
                    call.answer(failed(error))

    def _admit(self, call: IncomingCall) -> Execution:
        execution = Execution(self._agent, call, self.release)
        execution.admit()
        return execution

    def _start_draining(self) -> None:
        if self._state == "open" and self._queue and not self._draining and self._listener:
            self._draining = self._transport.spawn(self._drain(self._listener))

    async def _drain(self, listener: AgentListener) -> None:
        while self._state == "open" and self._queue:
            entry = self._queue[0]
            if isinstance(entry, int):
                if await self._read_mail(listener, entry):
                    continue
            elif isinstance(entry, Execution):
                # The acknowledgement must leave first, since the action may block.
                if entry.call.one_way:
                    await self._transport.sent()
                if entry.phase == "queued" and self._state == "open":
                    self.release(entry)
                    self.running[entry] = entry.start(True)
            else:
                entry()
            self._queue.popleft()
        self._draining = None

    async def _read_mail(self, listener: AgentListener, up_to: int) -> bool:
        """Deals with the next message, but only while this run is known to own its id. False if there is none."""
        try:
            if listener.is_owner:
                if listener.mailbox.rewinds.is_suspected:
                    await self._follow_rewind(listener)
                    return True
                return self._mail_cursor < up_to and await self._take_next_message(listener, up_to)
            await asyncio.sleep(0.05)
        except LyceumError as error:
            if self._state == "open":
                report(logging.WARNING, "The mailbox can't be read; trying again", self._agent.id, error)
                await asyncio.sleep(1)
        return True

    async def _follow_rewind(self, listener: AgentListener) -> None:
        if (through := await listener.mailbox.rewinds.check()) is not None:
            message = "The NATS store has gone back in time, as after a restore or a power cut"
            report(logging.ERROR, message, self._agent.id, "mail from before that may be lost")
            self._mail_cursor = min(self._mail_cursor, through)

    async def _take_next_message(self, listener: AgentListener, up_to: int) -> bool:
        entry = await listener.mailbox.after(self._mail_cursor)
        if listener.mailbox.rewinds.is_suspected:
            return True
        if not entry or entry.position.sequence > up_to:
            return False
        call = await listener.mailbox.open(entry)
        if self._state != "open" or not listener.is_owner:
            return True
        if call and (error := self._needs_stored_answer(call)):
            # Its sender may be gone, and the mail behind it must not wait to find out.
            refusal = self._transport.spawn(listener.mailbox.refuse(call, entry, error))
            self.refusals.add(refusal)
            refusal.add_done_callback(self.refusals.discard)
        elif call and await listener.mailbox.take(call, entry):
            self._start_mailed_call(call)
        self._mail_cursor = entry.position.sequence
        return True

    def _start_mailed_call(self, call: IncomingCall) -> None:
        id = self._agent.id
        if call.deadline is not None and call.deadline <= time.time():
            message = f"The call to {quote(call.action)} passed its deadline in the mailbox of agent {quote(id)}."
            if call.one_way:
                report(logging.WARNING, "A one-way message was dropped", id, message)
            call.answer(failed(LyceumError("TIMEOUT", message)))
            return
        execution = self._admit(call)
        if error := self._unknown(call):
            execution.refuse(error)
        else:
            self.running[execution] = execution.start(False)

    def _unknown(self, call: IncomingCall) -> LyceumError | None:
        definition = self._agent.definition
        return None if call.action in definition.actions else definition.unknown_action(self._agent.id, call.action)

    def _needs_stored_answer(self, call: IncomingCall) -> LyceumError | None:
        if not call.terms.get("durable") and "id" not in call.terms:
            return None
        message = f"Agent {quote(self._agent.id)} runs in Python, which stores no answers, so it takes no durable or"
        return LyceumError("INVALID_ARGUMENT", f"{message} named call. Leave out `durable` and `id`.")

    def _deadlock(self, call: IncomingCall) -> LyceumError | None:
        chain = call.terms.get("chain", [])
        if self._state != "starting" or self._start_entry not in chain:
            return None
        path = " → ".join([*(method for _, _, method in chain), f"{self._agent.type}/{call.action}"])
        message = f"The call would wait for itself ({path}): no action runs before on_start ends. Use send() instead."
        return LyceumError("CALL_CYCLE", message)

    def _overload(self, call: IncomingCall) -> LyceumError | None:
        room = max(_QUEUE_BYTES_PER_VALUE * self._transport.limits.max_value_bytes, 2**26)
        if len(self.queued) < _MAX_QUEUE and self._queued_bytes + len(call.body) <= room:
            return None
        waiting = f"{len(self.queued)} calls ({self._queued_bytes} bytes) waiting"
        return LyceumError("OVERLOADED", f"Agent {quote(self._agent.id)} has {waiting}, and takes no more. Try later.")
