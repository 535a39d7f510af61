"""Loops, timers, plain and threaded methods, and `sys.exit()` inside an agent."""

import asyncio
import sys
import threading
from collections.abc import Iterator
from contextlib import aclosing
from datetime import timedelta
from pathlib import Path
from typing import Any, assert_type

import pytest
from agents import Worker
from world import World, fails, until

from lyceum import Agent, RemoteError, StopReason, action, current_call, in_thread, loop, timer


class Busy(Worker):
    def on_start(self) -> None:
        super().on_start()
        self.seen.append("started")

    @loop
    async def told(self, stopping: asyncio.Event) -> None:
        self.seen.append(await self.manager.handle(self.id).caller())
        await stopping.wait()
        await asyncio.sleep(0.01)
        self.stopped.append("told")

    @loop
    async def endless(self) -> None:
        await self.gate("endless")

    @timer(timedelta(milliseconds=1))
    async def tick(self) -> None:
        self.produced += 1
        await self.gates["tick"].wait()


async def test_loops_and_timers_run_between_the_hooks(world: World) -> None:
    agent = Busy()
    handle = await (await world.connect()).launch(agent, id="busy")
    await until(lambda: len(agent.seen) == 3)
    assert agent.seen[:2] == ["started", "endless"]
    assert agent.seen[2]["source"] == "busy"
    assert agent.produced == 1
    await handle.open("tick")
    await until(lambda: agent.produced > 3)
    with fails("UNKNOWN_ACTION"):
        await handle.call("tick")
    await handle.shutdown()
    assert agent.stopped == ["endless", "told", "shutdown"]


async def test_a_loop_that_ignores_the_stop_is_cancelled_after_the_grace(world: World) -> None:
    class Deaf(Worker):
        @loop
        async def work(self, stopping: asyncio.Event) -> None:
            await self.gate("deaf")

    agent = Deaf()
    await (await (await world.connect()).launch(agent, shutdown_grace=0.05)).shutdown()
    assert agent.stopped == ["deaf", "shutdown"]


class Crashing(Worker):
    @loop
    async def poll(self) -> None:
        await self.gate("crash")
        raise KeyError("gone")


async def test_a_loops_error_is_logged_stops_its_agent_and_is_raised_by_a_later_wait(
    world: World, caplog: pytest.LogCaptureFixture
) -> None:
    manager, agent = await world.connect(), Crashing()
    handle = await manager.launch(agent)
    await handle.open("crash")
    await until(lambda: agent.stopped == ["error"])
    with fails("AGENT_TERMINATED", "gone"):
        await handle.add(1)
    await manager.close()
    with pytest.raises(KeyError, match="gone"):
        await manager.wait()
    await manager.wait()
    [record] = [each for each in caplog.records if each.levelname == "ERROR"]
    assert (record.message, vars(record)["lyceum.agent.id"]) == ("loop Crashing/poll failed", handle.id)
    assert "in poll" in caplog.text


async def test_a_loop_that_awaits_something_cancelled_has_failed(world: World) -> None:
    class Orphan(Agent):
        @loop
        async def work(self) -> None:
            other = asyncio.get_running_loop().create_future()
            other.cancel()
            await other

    manager = await world.connect()
    await manager.launch(Orphan())
    with pytest.raises(RuntimeError, match="loop Orphan/work awaited something that was cancelled"):
        await manager.wait()


async def test_a_failing_timer_goes_on_if_asked_to(world: World, caplog: pytest.LogCaptureFixture) -> None:
    class Flaky(Worker):
        @timer(0.001)
        def tick(self) -> None:
            raise ValueError

    handle = await (await world.connect()).launch(Flaky(), shutdown_on_loop_error=False)
    await until(lambda: caplog.messages.count("timer Flaky/tick failed") > 2)
    assert await handle.add(1) == 1


async def test_a_loop_or_timer_that_could_not_work_is_refused(world: World) -> None:
    async def needy(self: object, a: int, b: int) -> None: ...

    async def generating(self: object) -> Any:
        yield

    manager = await world.connect()
    members = {"would block": loop(lambda _: None), "at most": loop(needy), "yield": timer(1)(generating)}
    for message, member in members.items():
        with fails("INVALID_ARGUMENT", message):
            await manager.launch(type("Wrong", (Agent,), {"work": member})())
    mistakes: list[Any] = [0, float("nan"), needy]
    for interval in mistakes:
        with fails("INVALID_ARGUMENT", r"@timer\(60\)"):
            timer(interval)
    with fails("INVALID_ARGUMENT", "plain def"):
        in_thread(needy)


async def test_a_hook_with_another_frameworks_name_is_warned_of_once(
    world: World, caplog: pytest.LogCaptureFixture
) -> None:
    class Ported(Agent):
        async def agent_on_startup(self) -> None: ...

    manager = await world.connect()
    await asyncio.gather(manager.launch(Ported()), manager.launch(Ported()))
    assert caplog.messages.count('agent_on_startup of "Ported" is no hook, and will not run. Name it on_start') == 1


class Blocking(Agent):
    def __init__(self) -> None:
        self.steps: list[str] = []
        self.release = threading.Event()

    def note(self, step: str) -> None:
        self.steps.append(step if threading.current_thread() is not threading.main_thread() else "on the event loop")

    @in_thread
    def on_start(self) -> None:
        self.note("start")

    @in_thread
    def on_stop(self, reason: StopReason) -> None:
        self.note("stop")

    @action
    @in_thread
    def crunch(self, n: int) -> str:
        call = current_call()
        self.note("began")
        self.release.wait(60)
        self.note("ended")
        return f"{1 / n} for {call and call.source[:6]}"

    @in_thread
    @action
    def lines(self) -> Iterator[int]:
        try:
            yield from range(10**9)
        finally:
            self.note("closed")

    @action
    @in_thread
    def quit(self) -> None:
        self.shutdown()


async def test_threaded_methods_leave_the_event_loop_free(world: World) -> None:
    manager, agent = await world.connect(), Blocking()
    handle = await manager.launch(agent)
    call = asyncio.create_task(handle.crunch(2))
    await until(lambda: "began" in agent.steps)
    async with aclosing(handle.lines()) as lines:
        assert assert_type(await anext(lines), int) == 0
    await until(lambda: "closed" in agent.steps)
    agent.release.set()
    assert assert_type(await call, str) == "0.5 for client"
    with pytest.raises(RemoteError, match="ZeroDivisionError"):
        await handle.crunch(0)
    await handle.quit()
    await manager.wait()
    assert agent.steps == ["start", "began", "closed", "ended", "began", "ended", "stop"]


async def test_a_stop_waits_for_the_thread_of_a_cancelled_call(world: World) -> None:
    manager, agent = await world.connect(), Blocking()
    handle = await manager.launch(agent, shutdown_grace=60)
    call = asyncio.create_task(handle.crunch(1))
    await until(lambda: "began" in agent.steps)
    call.cancel()
    await handle.ping()
    agent.shutdown()
    with fails("AGENT_TERMINATED"):
        await handle.crunch(1)
    agent.release.set()
    await manager.wait()
    assert agent.steps == ["start", "began", "ended", "stop"]


EXITING = """
import asyncio, sys, lyceum

where = sys.argv[1]

class Polite(lyceum.Agent):
    def on_stop(self, reason):
        print(self.id, reason)

class Quitter(Polite):
    def on_start(self):
        if where == "on_start":
            sys.exit(3)

    @lyceum.action
    def quit(self):
        sys.exit(3)

    @lyceum.timer(60)
    @lyceum.in_thread
    def tick(self):
        if where == "timer":
            sys.exit(3)

async def main():
    other, manager = await lyceum.connect(), await lyceum.connect()
    await other.launch(Polite(), id="other")
    print("serving", flush=True)
    await manager.launch(Quitter(), id="quitter")
    await (manager.wait() if where == "timer" else asyncio.Event().wait())

asyncio.run(main())
"""


@pytest.mark.parametrize("where", ["action", "timer", "on_start"])
async def test_sys_exit_ends_the_program_after_every_on_stop(world: World, tmp_path: Path, where: str) -> None:
    (tmp_path / "exiting.py").write_text(EXITING)
    process = await world.start(sys.executable, tmp_path / "exiting.py", where)
    manager = await world.connect()
    if where == "action":
        await until(lambda: manager.discover(type="Quitter", online=True))
        with pytest.raises(RemoteError, match="SystemExit: 3"):
            await manager.handle("quitter").quit()
    output, _ = await process.communicate()
    stopped = ["other closed"] if where == "on_start" else ["other closed", "quitter closed"]
    assert (process.returncode, sorted(output.decode().splitlines())) == (3, stopped)
    assert await manager.handle("quitter").status() == "offline"
