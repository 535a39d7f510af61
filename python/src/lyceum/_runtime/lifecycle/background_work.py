"""Runs an agent's loops and timers, from the end of `on_start` until it stops."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context

from ... import _telemetry as telemetry
from ..._agent.definition import Background, run_method
from ..._agent.scope import Scope, scope
from ..dispatch.run_context import RunContext
from ..process_exit import exit_once_stopped

_OWNER_POLL_INTERVAL = 0.05


class BackgroundWork:
    def __init__(self, agent: RunContext, launch: telemetry.Context, failed: Callable[[Exception], None]) -> None:
        """Each firing of a timer is a trace of its own, linked to the span of `launch`."""
        self.tasks: dict[Background, asyncio.Task[None]] = {}
        self._agent = agent
        self._launch = launch
        self._failed = failed
        self._stopping = asyncio.Event()

    def start(self, may_run: Callable[[], bool]) -> None:
        """A timer fires only while `may_run` says that no other run can have taken the agent's id."""
        for each in self._agent.definition.background:
            work = self._run(each) if each.interval is None else self._repeat(each, each.interval, may_run)
            self.tasks[each] = asyncio.create_task(work, name=f"{self._agent.type}/{each.name}", context=Context())

    def stop(self) -> None:
        """Asks all to end. A loop that takes no event can only be told by cancelling it."""
        self._stopping.set()
        for each, task in self.tasks.items():
            if each.interval is None and not each.takes_event:
                task.cancel()

    async def _repeat(self, timer: Background, interval: float, may_run: Callable[[], bool]) -> None:
        """The interval counts from one start to the next. Starts that a long firing has missed are not made up for."""
        due = time.monotonic()
        while not self._stopping.is_set():
            if may_run():
                await self._run(timer)
                due = max(due + interval, time.monotonic())
            else:
                due = time.monotonic() + _OWNER_POLL_INTERVAL
            with suppress(TimeoutError):
                async with asyncio.timeout(due - time.monotonic()):
                    await self._stopping.wait()

    async def _run(self, work: Background) -> None:
        agent = self._agent
        scope.set(Scope(agent.id))
        try:
            if work.interval is None:
                await self._call(work, "loop")
            else:
                with telemetry.agent_span("timer", agent.id, agent.type, self._launch, member=work.name):
                    await self._call(work, "timer")
        except SystemExit as request:
            exit_once_stopped(request)
        except Exception as error:
            self._failed(error)

    async def _call(self, work: Background, kind: str) -> None:
        member = f"{kind} {self._agent.type}/{work.name}"
        try:
            try:
                await run_method(work.run, *([self._stopping] if work.takes_event else []))
            except asyncio.CancelledError as cancel:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise
                # Nobody cancelled this task, and its end must not pass unnoticed.
                raise RuntimeError(f"The {member} awaited something that was cancelled.") from cancel
        except Exception:
            fields = {"lyceum.agent.id": self._agent.id, "lyceum.agent.member": member}
            telemetry.log.exception("%s failed", member, extra=fields)
            raise
