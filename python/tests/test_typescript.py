"""Python calls TypeScript. It needs Node and the built library; test/interop/python.test.js has the other direction."""

import asyncio
import random
from array import array
from datetime import UTC, datetime
from pathlib import Path

import pytest
from agents import Worker
from world import World, fails, until

from lyceum import Handle, LyceumError, RemoteError, Task

HOST = Path(__file__).parents[2] / "test/interop/fixtures/host.js"


async def serve(world: World) -> asyncio.subprocess.Process:
    """Runs the TypeScript Worker "ts" of test/fixtures, "tasks" of test/tasks/fixtures, and a "launcher"."""
    return await world.start("node", HOST)


async def reports(handle: Handle, action: str, expected: object) -> None:
    async def reached() -> bool:
        return bool(await handle.call(action) == expected)

    await until(reached)


async def test_keyed_agents_wait_for_a_host_and_start_when_called(world: World) -> None:
    manager = await world.connect()
    early = manager.get("Notes", "early")
    await early.send("add", "mail")
    waiting = asyncio.ensure_future(early.call("add", "call"))
    await serve(world)
    assert await waiting == 2
    notes = (await world.connect()).handle("Notes/a b")
    for count in range(1, 21):
        assert await notes.call("add", count) == count
        await asyncio.sleep(0.02 + count / 2000)
    assert (await notes.describe())["type"] == "Notes"
    for key in ("", "x" * 251):
        with pytest.raises(LyceumError, match="A key of Notes must be text of 1 to 250 bytes"):
            manager.get("Notes", key)


async def test_values_errors_handles_and_discovery(world: World) -> None:
    await serve(world)
    manager = await world.connect()
    handle = manager.find(capabilities=["work"])
    values = [None, 1.5, 2**70, "é🦉", b"\0", {1: {2}}, array("d", [1.5]), datetime(2020, 1, 2, tzinfo=UTC), handle]
    assert await handle.call("echo", values) == values
    large = random.Random(1).randbytes(12_000_000)
    assert await handle.call("echo", large) == large
    assert [await handle.call("me")] == await manager.discover(type="Counter")
    assert (await handle.describe())["capabilities"] == ["work", "count"]
    with pytest.raises(RemoteError, match="TypeError: it broke") as raised:
        await handle.call("fail")
    assert (raised.value.fields["status"], str(raised.value.__cause__)) == (418, "RangeError: the root")
    assert "failInsideTheAgent" in raised.value.__notes__[0]
    with fails("INVALID_ARGUMENT"):
        await handle.call("add-checked", "many")
    python = await manager.launch(Worker())
    assert await handle.call("relay", python, "add", 2) == 2


async def test_cancellation_deadlines_and_streams(world: World) -> None:
    await serve(world)
    handle = (await world.connect()).handle("ts")
    call = asyncio.create_task(handle.call("hang", "a"))
    await reports(handle, "notes", ["a"])
    call.cancel()
    await reports(handle, "stops", ["a:CANCELLED"])
    with fails("TIMEOUT"):
        await handle.with_options(timeout=0.1).call("hang", "b")
    await reports(handle, "stops", ["a:CANCELLED", "b:TIMEOUT"])
    async for n in handle.stream("count"):
        if n == 5000:
            break
    await reports(handle, "stops", ["a:CANCELLED", "b:TIMEOUT", "count"])
    with pytest.raises(RemoteError, match="RangeError: failed at 2"):
        _ = [n async for n in handle.stream("count", 5, 2)]


async def test_mail_from_python_waits_for_a_typescript_agent(world: World) -> None:
    manager = await world.connect(reconnect_grace=0.5)
    # Python makes the streams, and the first record of the id.
    handle = await manager.launch(Worker(), id="ts")
    await handle.shutdown()
    large = random.Random(1).randbytes(2_000_000)
    await handle.send("note", large)
    calls = asyncio.gather(*(handle.call("note", n) for n in range(20)))
    await world.mail_reaches(21 + 4)
    await serve(world)
    assert await calls == list(range(2, 22))
    assert await handle.call("notes") == [large, *range(20)]
    with fails("ID_TAKEN"):
        await manager.launch(Worker(), id="ts")
    with fails("AGENT_LOST"):
        await handle.call("exit", 1)


async def test_calls_pass_from_a_typescript_run_to_a_python_one(world: World) -> None:
    await world.start("node", HOST, "1")
    manager, large = await world.connect(), random.Random(1).randbytes(2_000_000)
    handle = manager.handle("ts")
    running = asyncio.create_task(handle.call("hang"))
    waiting = [asyncio.create_task(handle.call("note", value)) for value in (0, large, large, 1)]
    await asyncio.create_task(handle.shutdown())
    with fails("CANCELLED"):
        await running
    # Each large mailbox message has four parts.
    await world.mail_reaches(4 + 8)
    waiting.pop(1).cancel()
    await world.mail_reaches(3 + 4)
    await manager.launch(Worker(), id="ts")
    assert await asyncio.gather(*waiting) == [1, 2, 3]
    assert await handle.call("notes") == [0, large, 1]


async def test_tasks(world: World) -> None:
    await serve(world)
    manager = await world.connect()
    task = await manager.handle("ts").call("review", "text")
    assert isinstance(task, Task)
    seen = []
    async for update in (await world.connect()).task(task.id).updates():
        seen.append((update.kind, update.value))
        if update.kind == "question":
            status = await task.status()
            assert (status.state, status.question, status.artifacts) == ("input-required", "Publish?", [{"length": 4}])
            await task.reply("yes")
    assert [kind for kind, _ in seen if kind] == ["progress", "artifact", "question", "reply", "result"]
    assert await task.result() == (await task.status()).result == "text: yes"
    with fails("INVALID_ARGUMENT", "is completed"):
        await task.reply("again")

    tasks = manager.handle("tasks")
    assert await (await tasks.call("large", 1_500_000)).result() == bytes([2]) * 1_500_000
    with pytest.raises(RemoteError, match="Out of paper"):
        await (await tasks.call("crash")).result()
    endless = await tasks.call("endless")
    await endless.cancel()
    with fails("CANCELLED"):
        await endless.result()
    assert (await manager.task("nothing").status()).state == "unknown"
    with fails("INVALID_ARGUMENT", "no task"):
        await manager.task("nothing").result()


async def test_a_task_fails_when_its_agent_dies(world: World) -> None:
    process = await serve(world)
    task = await (await world.connect(reconnect_grace=0.3)).handle("tasks").call("endless")
    process.kill()
    with fails("AGENT_LOST"):
        await task.result()
    assert (await task.status()).state == "failed"


async def test_a_durable_task_takes_a_reply_and_a_cancel_while_its_agent_is_stopped(world: World) -> None:
    async def asks(task: Task, question: str) -> None:
        async def reached() -> bool:
            return bool((await task.status()).question == question)

        await until(reached)

    await serve(world)
    launcher = (await world.connect()).handle("launcher")
    approver = await launcher.call("launch")
    answered, canceled = [await approver.call("approve") for _ in range(2)]
    await asks(answered, "First?")
    await asks(canceled, "First?")
    await approver.shutdown()

    await answered.reply({"by": "Python"})
    with fails("INVALID_ARGUMENT", "not asking"):
        await answered.reply("again")
    await canceled.cancel()
    with fails("CANCELLED"):
        await canceled.result()
    assert (await answered.status()).state == "working"

    await launcher.call("launch")
    await asks(answered, "Second?")
    await answered.reply(2)
    assert await answered.result() == [{"by": "Python"}, 2]
    updates = [update async for update in answered.updates()]
    assert [update.index for update in updates] == list(range(len(updates)))
    kinds = [update.kind for update in updates if update.kind]
    assert kinds == ["artifact", "question", "reply", "question", "reply", "result"]
    assert (await canceled.status()).state == "canceled"
    await world.mail_reaches(0)
