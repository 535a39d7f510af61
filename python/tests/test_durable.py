"""Named and durable calls from Python to TypeScript agents, also across deaths, cuts and a crash of the server."""

import asyncio
import random
import signal

import pytest
from agents import Worker
from world import Server, World, fails, gives

from lyceum import Agent, RemoteError


async def waits(host: asyncio.subprocess.Process) -> None:
    """Waits until `addWhenTold` has started."""
    assert host.stdout
    assert await host.stdout.readline() == b"waiting\n"


async def test_a_named_call_runs_once_also_after_its_agent_was_killed(world: World) -> None:
    host, manager = await world.serve_ledger(), await world.connect(reconnect_grace=0.3)
    ledger = manager.handle("ledger")
    payment, refusal = ledger.with_options(id="payment"), ledger.with_options(id="refusal")
    calls = asyncio.gather(payment.addWhenTold("paid"), payment.call("addWhenTold", "paid"))
    await waits(host)
    # A control is no repeat of the call, although its handle has the name.
    assert (await payment.with_options(durable=True).describe())["type"] == "Ledger"
    host.send_signal(signal.SIGUSR2)
    assert list(await calls) == [1, 1]
    with pytest.raises(RemoteError, match="refusal 2"):
        await refusal.call("refuse")
    assert await ledger.with_options(id="é 1.*").call("callId") == "é 1.*"

    host.kill()
    await world.serve_ledger()
    assert await (await world.connect()).handle("ledger").with_options(id="payment").call("add", "again") == 1
    with pytest.raises(RemoteError, match="refusal 2"):
        await refusal.call("refuse")
    assert await payment.with_options(id=None).call("all") == ["paid", "refused"]
    with fails("INVALID_ARGUMENT", "stream"):
        await anext(ledger.with_options(durable=True).stream("lines"))


@pytest.mark.parametrize("id", ["ledger", "Ledger/key"])
async def test_durable_calls_outlive_their_agent_and_count_once(world: World, id: str) -> None:
    host = await world.serve_ledger("frail")
    ledger = (await world.connect(reconnect_grace=0.3)).handle(id).with_options(durable=True)
    entries = [*range(30), random.Random(1).randbytes(1_200_000), *range(31, 40)]
    calls = asyncio.gather(*(ledger.call("addAndDie" if entry == 20 else "add", entry) for entry in entries))
    assert await host.wait() == -signal.SIGKILL
    await ledger.send("add", "one way")
    await world.serve_ledger()
    assert await calls == list(range(1, 41))
    assert await ledger.call("all") == [*entries, "one way"]
    await world.mail_reaches(0)


async def test_an_answer_that_was_lost_with_its_agent_is_not_worked_out_again(world: World) -> None:
    host, proxy = await world.serve_ledger(), await world.proxy()
    ledger = (await world.connect(proxy, reconnect_grace=0.3)).handle("ledger")
    call = asyncio.create_task(ledger.with_options(durable=True).call("addWhenTold", "once"))
    await waits(host)
    proxy.block()
    host.send_signal(signal.SIGUSR2)
    await world.mail_reaches(0)
    host.kill()
    await world.serve_ledger()
    proxy.unblock()
    assert (await call, await ledger.call("all")) == (1, ["once"])


async def test_all_kinds_of_calls_keep_their_order_across_cuts(world: World) -> None:
    await world.serve_ledger("in-turn")
    proxy, dice = await world.proxy(), random.Random(1)
    ledger = (await world.connect(proxy, reconnect_grace=60)).handle("ledger")
    calls = []
    for n in range(150):
        handle = ledger.with_options(durable=dice.random() < 0.6, id=f"call {n}" if dice.random() < 0.3 else None)
        calls.append(asyncio.create_task((handle.send if dice.random() < 0.3 else handle.call)("add", n)))
    for n in (10, 60, 110):
        await calls[n]
        proxy.cut()
    assert all(result in (None, n) for n, result in enumerate(await asyncio.gather(*calls), 1))
    assert await ledger.call("all") == list(range(150))


async def test_a_durable_call_is_stored_behind_the_direct_calls_that_have_not_started(world: World) -> None:
    host = await world.serve_ledger("in-turn")
    ledger = (await world.connect(reconnect_grace=0.3)).handle("ledger")
    running = asyncio.create_task(ledger.call("addWhenTold", "lost"))
    await waits(host)
    calls = asyncio.gather(ledger.call("add", "plain"), ledger.with_options(durable=True).call("add", "durable"))
    await world.mail_reaches(2)
    host.kill()
    with fails("AGENT_LOST", "durable=True"):
        await running
    await world.serve_ledger()
    assert list(await calls) == [1, 2]


async def test_durable_calls_outlive_a_crash_of_the_server(server: Server) -> None:
    await server.run()
    await server.serve_ledger()
    manager = await server.connect()
    handles = [each.with_options(durable=True) for each in (manager.handle("ledger"), manager.get("Ledger", "key"))]
    calls = [[asyncio.create_task(handle.call("add", n)) for n in range(100)] for handle in handles]
    await asyncio.gather(*(each[20] for each in calls))
    for handle, each in zip(handles, calls, strict=True):
        each += [asyncio.create_task(handle.call("add", n)) for n in range(100, 200)]
    await server.crash()
    for handle, each in zip(handles, calls, strict=True):
        assert await asyncio.gather(*each) == list(range(1, 201))
        assert await handle.call("all") == list(range(200))


async def test_a_durable_call_stays_in_the_mailbox_until_it_is_cancelled(world: World) -> None:
    manager = await world.connect(reconnect_grace=0.3)
    ledger = manager.get("Ledger", "key").with_options(durable=True)
    calls = [asyncio.create_task(ledger.call("add", entry)) for entry in ("cancelled", "kept")]
    await world.mail_reaches(2)
    # A message that the store has lost is stored again.
    await world.ask(f"$JS.API.STREAM.PURGE.LYCEUM_{world.namespace}_MAIL", {})
    await world.mail_reaches(2)
    calls[0].cancel()
    with fails("TIMEOUT"):
        await ledger.with_options(timeout=0.1).call("add", "late")
    with fails("AGENT_OFFLINE"):
        await ledger.with_options(if_offline="fail").call("add", "urgent")
    await world.mail_reaches(1)
    await manager.close()
    with fails("CLOSED", "may still run"):
        await calls[1]
    await world.serve_ledger()
    assert await (await world.connect()).handle("Ledger/key").call("all") == ["kept"]


async def test_a_group_gives_a_name_to_the_agent_that_typescript_picks(world: World) -> None:
    await world.serve_ledger()
    manager = await world.connect()
    for key in "abc":
        await manager.get("Ledger", key).ping()
    group, names = manager.find(type="Ledger"), [f"name {n} é" for n in range(12)]
    picked = [await group.with_options(id=name).call("who") for name in names]
    assert len(set(picked)) > 1
    assert picked == [await manager.handle("ledger").call("whoByName", group, name) for name in names]

    # A durable one-way call goes to no member that lacks its action.
    await manager.launch(Lookalike())
    for n in range(5):
        await group.with_options(durable=True).send("add", n)
    members = [manager.handle(id) for id in ("ledger", "Ledger/a", "Ledger/b", "Ledger/c")]

    async def entries() -> list[int]:
        return sorted([entry for member in members for entry in await member.call("all")])

    await gives(entries, list(range(5)))


class Lookalike(Agent):
    agent_type = "Ledger"


async def test_a_python_agent_says_what_it_cannot_promise(world: World) -> None:
    worker = Worker()
    handle = await (await world.connect()).launch(worker)
    for each in (handle.with_options(durable=True), handle.with_options(id="name")):
        with fails("INVALID_ARGUMENT", "runs in Python"):
            await each.call("note", 1)
    with fails("INVALID_ARGUMENT", "runs in Python"):
        await handle.schedule("note", 1, after=0)
    assert worker.seen == []
    with fails("INVALID_ARGUMENT", "A call's id must be text"):
        handle.with_options(id="")
    with fails("INVALID_ARGUMENT", "durable is True or False"):
        handle.with_options(durable="no")  # type: ignore[arg-type]
