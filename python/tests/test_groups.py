"""Handles from `find`, and going through many keys."""

from typing import Any

import pytest
from agents import Counter
from nats.aio.msg import Msg
from world import World, until

import lyceum
from lyceum._exchange.storage import page_reader


class Before(lyceum.Agent):
    agent_type = "Search"


class After(lyceum.Agent):
    agent_type = "Search"

    @lyceum.action
    async def suggest(self) -> str:
        return "after"


async def served_by(group: lyceum.Handle, calls: int) -> set[str]:
    return {(await group.describe())["id"] for _ in range(calls)}


async def test_a_call_moves_on_to_a_member_that_has_the_action(world: World) -> None:
    manager = await world.connect()
    search = manager.find(type="Search")
    for _ in range(2):
        await manager.launch(Before())
    with pytest.raises(lyceum.LyceumError, match='has no action "suggest"'):
        await search.call("suggest")
    await manager.launch(After())
    await manager.launch(Before())
    assert [await search.call("suggest") for _ in range(5)] == ["after"] * 5


async def test_a_group_is_read_once_and_then_hears_of_newcomers(world: World) -> None:
    host, caller, nats = await world.connect(), await world.connect(), await world.nats()
    members = [await host.launch(Counter(), id=f"member-{number}") for number in range(10)]
    await caller.find(type=Counter).ping()
    read: list[bytes] = []

    async def note(request: Msg) -> None:
        read.append(request.data)

    await nats.subscribe("$JS.API.STREAM.>", cb=note)
    await nats.flush()
    await host.launch(Counter(), id="newcomer")
    await members[0].shutdown()
    expected = {"newcomer", *(member.id for member in members[1:])}
    assert await served_by(caller.find(type=Counter), 22) == expected
    assert [query for query in read if b"subjects_filter" in query or b"agent.member-1" in query] == []


async def test_a_member_is_called_again_when_its_host_is_back(world: World) -> None:
    proxy = await world.proxy()
    near, far = await world.connect(), await world.connect(proxy)
    await near.launch(Counter(), id="a")
    await far.launch(Counter(), id="b")
    counters = near.find(type=Counter)

    async def is_away() -> bool:
        return await near.handle("b").status() == "offline"

    async def is_back() -> bool:
        return await served_by(counters, 2) == {"a", "b"}

    proxy.block()
    await until(is_away)
    assert await served_by(counters, 4) == {"a"}
    proxy.unblock()
    await until(is_back)


async def test_discover_scans_for_ids_that_are_too_many_to_list(world: World, monkeypatch: Any) -> None:
    monkeypatch.setattr(page_reader, "_MAX_LISTED", 3)
    monkeypatch.setattr(page_reader, "_PAGE", 2)
    manager = await world.connect()
    for id in "edcba":
        await manager.launch(Counter(), id=id)
    assert [handle.id for handle in await manager.discover(type=Counter)] == list("abcde")
