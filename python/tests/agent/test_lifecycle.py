"""Starting and stopping agents, and the mail that waits between their runs."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from functools import partial

import pytest
from agents import Counter, Slow, Worker
from world import World, fails, until

from lyceum import Agent, Handle, Manager, action


async def offline(manager: Manager) -> Handle:
    handle = await manager.launch(Worker(), id="w")
    await handle.shutdown()
    return handle


async def test_a_generated_id_ends_with_its_agent_and_a_chosen_one_stays(world: World) -> None:
    manager, worker = await world.connect(), Worker()
    generated = await manager.launch(worker)
    assert await generated.status() == "online"
    await generated.shutdown()
    await generated.shutdown()
    assert (await generated.status(), worker.stopped) == ("terminated", ["shutdown"])
    with fails("AGENT_TERMINATED"):
        await generated.call("add", 1)
    with fails("INVALID_ARGUMENT", "runs only once"):
        await manager.launch(worker)
    chosen = await offline(manager)
    assert await chosen.status() == "offline"
    with fails("AGENT_OFFLINE"):
        await chosen.with_options(if_offline="fail").call("add", 1)


async def test_one_id_has_one_owner(world: World) -> None:
    managers = [await world.connect() for _ in range(4)]
    launches = await asyncio.gather(*(each.launch(Counter(), id="c") for each in managers), return_exceptions=True)
    assert sorted(getattr(each, "code", "") for each in launches) == ["", "ID_TAKEN", "ID_TAKEN", "ID_TAKEN"]
    assert await managers[0].handle("c").call("add", 1) == 1


async def test_a_failed_start_fails_the_launch_and_frees_the_id(world: World) -> None:
    class Broken(Worker):
        async def on_start(self) -> None:
            raise KeyError("no model")

    manager, broken = await world.connect(), Broken()
    with pytest.raises(KeyError, match="no model"):
        await manager.launch(broken, id="w")
    assert broken.stopped == []
    with fails("AGENT_OFFLINE", "no model"):
        await manager.handle("w").ping()
    await manager.launch(Worker(), id="w")


async def test_a_start_that_waits_for_itself_fails(world: World) -> None:
    class Vain(Counter):
        async def on_start(self) -> None:
            await self.manager.handle(self.id).call("add", 1)

    with fails("CALL_CYCLE", "Vain/on_start → Vain/add"):
        await (await world.connect()).launch(Vain())


async def test_a_class_that_cannot_work_is_refused(world: World) -> None:
    class Clashing(Agent):
        @action
        def shutdown(self, *, terminate: bool | None = None) -> None: ...

    with fails("INVALID_ARGUMENT", "hides a member"):
        await (await world.connect()).launch(Clashing())
    with fails("INVALID_ARGUMENT", "not been launched"):
        Counter().log.info("too early")


async def test_mail_outlives_its_sender_and_starts_in_order_before_new_calls(world: World) -> None:
    manager, sender = await world.connect(), await world.connect()
    handle, large = await offline(manager), random.Random(1).randbytes(2_000_000)
    await asyncio.gather(*(sender.handle("w").send("note", value) for value in (0, large, 1)))
    await sender.close()
    waiting = [asyncio.create_task(handle.call("note", n)) for n in range(2, 50)]
    await manager.launch(Worker(), id="w")
    assert await handle.call("notes") == [0, large, *range(1, 50)]
    assert await asyncio.gather(*waiting) == list(range(4, 52))
    assert await world.stored("mail") == 0


async def test_mail_that_is_cancelled_or_late_does_not_run(world: World) -> None:
    manager = await world.connect()
    handle = await offline(manager)
    cancelled = asyncio.create_task(handle.call("note", "cancelled"))
    await world.mail_reaches(1)
    cancelled.cancel()
    await world.mail_reaches(0)
    with fails("TIMEOUT"):
        await handle.with_options(timeout=0.1).call("note", "late")
    await manager.launch(Worker(), id="w")
    assert await handle.call("notes") == []


async def test_a_cancel_that_races_the_taking_of_a_mailbox_message_leaves_nothing_running(world: World) -> None:
    manager, worker = await world.connect(), Worker()
    await offline(manager)
    handle = (await world.connect()).handle("w")
    calls = [asyncio.create_task(handle.call("gate", str(n))) for n in range(60)]
    await world.mail_reaches(60)
    await manager.launch(worker, id="w")
    for call in calls:
        call.cancel()
        await asyncio.sleep(0)
    await handle.call("add", 0)
    await until(lambda: sorted(worker.stopped) == sorted(worker.seen))
    await world.mail_reaches(0)


async def test_terminating_fails_and_deletes_the_mail(world: World) -> None:
    handle = await offline(await world.connect())
    waiting = asyncio.create_task(handle.call("add", 1))
    await world.mail_reaches(1)
    await handle.shutdown(terminate=True)
    with fails("AGENT_TERMINATED"):
        await waiting
    assert await world.stored("mail") == 0


async def test_calls_that_have_not_started_pass_to_the_next_run(world: World) -> None:
    manager, slow = await world.connect(), Slow()
    launch = asyncio.create_task(manager.launch(slow, id="w"))
    await until(lambda: slow.seen)
    handle = (await world.connect()).handle("w")
    calls = [asyncio.create_task(handle.call("note", n)) for n in range(5)]
    await asyncio.create_task(handle.ping())
    launch.cancel()
    await world.mail_reaches(5)
    await manager.wait()
    await manager.launch(Worker(), id="w")
    assert await asyncio.gather(*calls) == [1, 2, 3, 4, 5]
    assert slow.seen == ["start"]


async def test_calls_run_once_and_in_order_across_restarts(world: World) -> None:
    manager, handle, seen = await world.connect(), (await world.connect()).handle("w"), list[int]()
    calls: list[asyncio.Task[object]] = []
    for _ in range(8):
        worker = Worker()
        worker.seen = seen
        await manager.launch(worker, id="w")
        for n in range(40):
            calls.append(asyncio.create_task(handle.call("note", len(calls))))
            await asyncio.sleep(0.001)
            if n == 20:
                worker.shutdown()
        await manager.wait()
    worker = Worker()
    worker.seen = seen
    await manager.launch(worker, id="w")
    await asyncio.gather(*calls)
    assert seen == list(range(320))


async def test_a_stop_lets_actions_finish_and_ends_streams(world: World) -> None:
    manager, worker = await world.connect(), Worker()
    await manager.launch(worker, id="w", shutdown_grace=1000)
    handle = (await world.connect()).handle("w")
    call, stream = asyncio.create_task(handle.call("gate", "a")), handle.stream("count")
    await anext(stream)
    await until(lambda: worker.seen)
    closing = asyncio.create_task(manager.close())
    with fails("CANCELLED", "is stopping"):
        _ = [n async for n in stream]
    worker.open("a")
    assert await call == "a"
    await closing
    assert worker.stopped == ["count", "closed"]
    with fails("CLOSED"):
        await manager.handle("w").call("add", 1)


async def test_a_stop_cancels_actions_after_the_grace(world: World) -> None:
    worker = Worker()
    handle = await (await world.connect()).launch(worker, shutdown_grace=0.05)
    call = asyncio.create_task(handle.call("gate", "a"))
    await until(lambda: worker.seen)
    await handle.shutdown()
    with fails("CANCELLED", "is stopping"):
        await call
    assert worker.stopped == ["a", "shutdown"]


async def test_closing_fails_open_calls_and_leaves_no_task(world: World) -> None:
    await world.serve("w")
    before = asyncio.all_tasks()
    manager = await world.connect()
    call = asyncio.create_task(manager.handle("w").call("gate", "a"))
    await manager.handle("w").ping()
    await manager.launch(Worker())
    await manager.close()
    with fails("CLOSED", "may still run"):
        await call
    await until(lambda: asyncio.all_tasks() == before)


class Gated(Agent):
    def __init__(self, on_stop: Callable[[], Awaitable[object]]) -> None:
        self.stopping = on_stop

    async def on_stop(self, reason: object) -> None:
        await self.stopping()


async def test_launches_that_overlapped_stop_together_and_the_others_newest_first(world: World) -> None:
    manager, barrier = await world.connect(), asyncio.Barrier(3)
    stopped: list[str] = []

    async def note(name: str) -> None:
        if name == "room":
            await barrier.wait()
        stopped.append(name)

    await manager.launch(Gated(partial(note, "first")))
    await asyncio.gather(*(manager.launch(Gated(partial(note, "room"))) for _ in range(3)))
    await manager.launch(Gated(partial(note, "last")))
    await manager.close()
    assert stopped == ["last", "room", "room", "room", "first"]


async def test_a_launch_waits_for_an_owner_that_is_stopping_or_about_to(world: World) -> None:
    old, new, gate = await world.connect(), await world.connect(), asyncio.Event()
    for id in "ab":
        await old.launch(Gated(gate.wait), id=id, shutdown_grace=60)
    closing = asyncio.create_task(old.close())
    launches = [asyncio.create_task(new.launch(Counter(), id=id)) for id in "ab"]
    assert not (await asyncio.wait(launches, timeout=0.3))[0]
    gate.set()
    assert [await (await launch).call("add", 1) for launch in launches] == [1, 1]
    await closing


async def test_a_launch_adds_capabilities_and_warns_of_mistakes(world: World, caplog: pytest.LogCaptureFixture) -> None:
    manager = await world.connect()
    first, second = (type("Twin", (Agent,), {"capabilities": ["text"]})() for _ in range(2))
    second.capabilities = ["de"]
    await manager.launch(first, id="french", capabilities=["fr"])
    assert not caplog.text
    await manager.launch(second)
    assert [each.id for each in await manager.discover(capabilities=["text", "fr"])] == ["french"]
    assert 'Two different classes have the type "Twin"' in caplog.text
    assert "does not see self.capabilities" in caplog.text
