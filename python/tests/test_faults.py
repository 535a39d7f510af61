"""What happens to calls when a process dies or blocks, or a connection drops."""

import asyncio
import json
import random

import pytest
from agents import Worker
from world import World, fails, until


async def test_a_call_is_lost_with_its_agent_and_the_id_is_free_at_once(world: World) -> None:
    await world.serve("w")
    manager = await world.connect(reconnect_grace=0.3)
    handle = manager.handle("w")
    with fails("AGENT_LOST", "may have run"):
        await handle.call("die")
    assert await handle.status() == "offline"
    waiting = asyncio.create_task(handle.call("add", 1))
    await world.mail_reaches(1)
    await manager.launch(Worker(), id="w")
    assert await waiting == 1


async def test_a_death_is_noticed_while_someone_listens_to_everything(world: World) -> None:
    await world.serve("w")
    await (await world.nats()).subscribe(f"{world.root}.>")
    await (await world.nats()).flush()
    with fails("AGENT_LOST"):
        await (await world.connect(reconnect_grace=0.3)).handle("w").call("die")


async def test_mail_is_lost_with_the_agent_that_took_it(world: World) -> None:
    manager = await world.connect(reconnect_grace=1)
    handle = await manager.launch(Worker(), id="w")
    await handle.shutdown()
    call = asyncio.create_task(handle.call("gate", "a"))
    await world.mail_reaches(1)
    process = await world.serve("w")
    assert await handle.call("notes") == ["a"]
    process.kill()
    with fails("AGENT_LOST"):
        await call


async def test_a_call_that_never_reached_a_dead_agent_waits_for_the_next(world: World) -> None:
    process, manager = await world.serve("w"), await world.connect()
    handle = manager.handle("w")
    assert await handle.call("add", 5) == 5
    process.kill()

    async def is_offline() -> bool:
        return await handle.status() == "offline"

    await until(is_offline)
    waiting = asyncio.create_task(handle.call("add", 1))
    await world.mail_reaches(1)
    await manager.launch(Worker(), id="w")
    assert await waiting == 1


async def test_an_agent_that_blocks_is_not_lost(world: World) -> None:
    await world.serve("w")
    manager = await world.connect(reconnect_grace=0.3)
    call = asyncio.create_task(manager.handle("w").call("block", 2.5))
    with fails("ID_TAKEN"):
        await manager.launch(Worker(), id="w")
    assert await call == "awake"


@pytest.mark.parametrize("side", ["caller", "agent"])
async def test_calls_resume_after_cuts_once_and_in_order(world: World, side: str) -> None:
    proxy, worker, dice = await world.proxy(), Worker(), random.Random(1)
    await (await world.connect(proxy if side == "agent" else None, reconnect_grace=60)).launch(worker, id="w")
    handle = (await world.connect(proxy if side == "caller" else None, reconnect_grace=60)).handle("w")
    await handle.ping()

    async def read() -> list[int]:
        return [n async for n in handle.stream("count", 30_000)]

    large = dice.randbytes(9_000_000)
    others = asyncio.gather(read(), handle.call("echo", large))
    calls = []
    for n in range(600):
        calls.append(asyncio.create_task(handle.call("note", n)))
        if dice.random() < 0.1:
            await asyncio.sleep(0)
        if n % 150 == 20:
            await calls[n - 20]
            proxy.cut()
    assert await asyncio.gather(*calls) == list(range(1, 601))
    assert worker.seen == list(range(600))
    assert list(await others) == [list(range(30_000)), large]


async def test_mail_is_stored_once_and_in_order_across_cuts(world: World) -> None:
    proxy, manager = await world.proxy(), await world.connect()
    await (await manager.launch(Worker(), id="w")).shutdown()
    handle = (await world.connect(proxy)).handle("w")
    sends = [asyncio.create_task(handle.send("note", n)) for n in range(150)]
    for n in (10, 60, 110):
        await sends[n]
        proxy.cut()
    await asyncio.gather(*sends)
    assert await world.stored("mail") == 150
    await manager.launch(Worker(), id="w")
    assert await handle.call("notes") == list(range(150))


async def test_an_agent_reads_the_mail_that_came_while_it_was_away(world: World) -> None:
    proxy, worker = await world.proxy(), Worker()
    await (await world.connect(proxy)).launch(worker, id="w")
    proxy.block()
    await (await world.connect()).handle("w").send("note", "meanwhile")
    proxy.unblock()
    await until(lambda: worker.seen == ["meanwhile"])


async def test_an_agent_that_was_replaced_while_away_stops(world: World) -> None:
    proxy, old = await world.proxy(), Worker()
    away, manager = await world.connect(proxy), await world.connect()
    await away.launch(old, id="w")
    proxy.block()

    async def is_offline() -> bool:
        return await manager.handle("w").status() == "offline"

    await until(is_offline)
    handle = await manager.launch(Worker(), id="w")
    proxy.unblock()
    with fails("ID_TAKEN"):
        await away.wait()
    assert (old.stopped, await handle.status()) == (["replaced"], "online")


async def test_calls_fail_when_the_server_stays_away_and_work_once_it_is_back(world: World) -> None:
    proxy = await world.proxy()
    await (await world.connect()).launch(Worker(), id="w")
    handle = (await world.connect(proxy, outage_grace=0.3)).handle("w")
    await handle.ping()
    proxy.block()
    with fails("UNAVAILABLE", "has been away"):
        await handle.call("gate", "a")
    proxy.unblock()

    async def answers() -> bool:
        [answer] = await asyncio.gather(handle.call("add", 0), return_exceptions=True)
        return bool(answer == 0)

    await until(answers)


async def test_an_agent_stops_when_a_rival_says_that_it_has_the_id(world: World) -> None:
    manager, nats = await world.connect(), await world.nats()
    await manager.launch(Worker(), id="w")
    key = f"{world.root}.registry.agent.w"
    record = json.loads((await nats.jetstream().get_last_msg(f"LYCEUM_{world.namespace}_REGISTRY", key)).data or "")
    owner = record["owner"]
    await world.ask(key, {**record, "owner": {**owner, "run": "rival"}})
    stopped = asyncio.create_task(manager.wait())
    await nats.publish(f"{world.root}.peer.{owner['peer']}", owner["run"].encode())
    with fails("ID_TAKEN"):
        await stopped
