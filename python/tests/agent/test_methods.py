"""Actions as methods of a handle, with keywords. mypy checks each `assert_type`, and that each ignored error is one."""

import asyncio
import copy
import pickle
from collections.abc import Iterator
from contextlib import aclosing
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, Protocol, assert_type

import pydantic
import pytest
from agents import Counter, Worker
from world import NODE_PROGRAMS, World, fails, until

from lyceum import Agent, Handle, action, timer


@dataclass
class Item:
    name: str
    price: Decimal


class Shop(Agent):
    @action
    async def order(self, name: str, price: Decimal = Decimal(1), count: int | None = 2, *, note: str = "") -> Item:
        return Item(f"{count} {name}{note}", price)

    @action
    def status(self) -> Item:
        return Item("open", Decimal(0))

    @action(name="all-items")
    def items(self, most: int) -> Iterator[Item]:
        return (Item(str(n), Decimal(n)) for n in range(most))

    @action
    def gather(self, value: Any = None, /, *more: int, **named: Decimal) -> str:
        return repr([value, more, named])

    @action
    async def reorder(self, shop: "Handle[Shop]") -> Decimal:
        return (await shop.order("tea")).price * 2

    @action
    def lie(self) -> Item:
        return "no item"  # type: ignore[return-value]


async def test_methods_have_the_types_of_a_known_class(world: World) -> None:
    manager = await world.connect()
    shop = assert_type(await manager.launch(Shop(), id="shop"), Handle[Shop])
    found = await manager.discover(type=Shop)
    for each in (shop.with_options(timeout=60), manager.handle("shop", Shop), manager.find(type=Shop), found[0]):
        assert assert_type(await each.order("tea", count=3), Item) == Item("3 tea", Decimal(1))
    assert assert_type(await shop.reorder(manager.handle("shop")), Decimal) == 2
    assert assert_type([each.price async for each in shop.items(most=2)], list[Decimal]) == [0, 1]
    assert assert_type(await manager.handle("shop").call(Shop.order, name="tea"), Item).price == 1
    with fails("INVALID_ARGUMENT", "Shop/order refused its arguments. count must be an integer or nothing"):
        await shop.order("tea", count="3")  # type: ignore[arg-type]
    with fails("INVALID_ARGUMENT", "was not sent: .* unexpected keyword argument 'cuont'"):
        await shop.order("tea", cuont=3)  # type: ignore[call-arg]
    with pytest.raises(AttributeError, match='Shop has no action "odrer"'):
        await shop.odrer("tea")  # type: ignore[attr-defined]


async def test_keywords_reach_a_python_agent_by_name_without_its_class(world: World) -> None:
    manager = await world.connect()
    await manager.launch(Shop(), id="shop")
    worker = assert_type(manager.handle((await manager.launch(Worker(), id="worker")).id), Handle[Any])
    shop = manager.handle("shop")
    assert await shop.order(count=None, name="tea", note="!") == {"name": "None tea!", "price": "1"}
    assert [await worker.echo(value=1), await worker.echo({"value": 1})] == [1, {"value": 1}]
    shared = [1]
    first, second = await worker.echo(value=[shared, shared])
    assert first is second
    assert await shop.gather({"a": 1}, 2, action=3, self=4) == repr(
        [{"a": 1}, (2,), {"action": Decimal(3), "self": Decimal(4)}]
    )
    with fails("UNKNOWN_ACTION"):
        await shop.odrer("tea")
    with fails("INVALID_ARGUMENT", r"Shop/order takes \(name, price, count, note\).*'cuont'"):
        await shop.order("tea", cuont=3)

    await worker.shutdown()
    await worker.send("note", value="mail")
    assert await (await manager.launch(Worker(), id="worker")).notes() == ["mail"]


async def test_a_last_object_is_keywords_for_a_caller_that_has_none(world: World) -> None:
    await (await world.connect()).launch(Shop(), id="shop")

    async def order(*args: object) -> Any:
        answer = await world.ask(f"{world.root}.call.shop", {"action": "order", "args": args})
        return answer["result"]["name"] if "result" in answer else answer["error"]["message"]

    assert await order("tea", {"count": 3, "note": None}) == "3 tea"
    assert await order("tea", 1, 3, {"note": "!"}) == await order("tea", 1, 3, "!") == "3 tea!"
    assert await order({"name": "tea"}) == await order("tea", {}) == "2 tea"
    assert "count must be an integer" in await order("tea", {"count": "3"})
    assert "price must be a decimal" in await order("tea", {"cuont": 3})


async def test_keywords_reach_typescript_as_a_last_object_or_where_a_protocol_puts_them(world: World) -> None:
    class Echo(Protocol):
        async def echo(self, value: Item) -> Item: ...

    await world.start("node", NODE_PROGRAMS / "host.js")
    manager = await world.connect()
    shared = [1]
    assert await manager.handle("ts").echo(a=shared, b=shared) == {"a": [1], "b": [1]}
    item = Item("tea", Decimal("1.50"))
    assert assert_type(await manager.handle("ts", Echo).echo(value=item), Item) == item
    assert await manager.handle("ts", Echo).call(Echo.echo, item) == item
    with fails("INVALID_ARGUMENT", "a method of the handle's Protocol"):
        await manager.handle("ts").send(Echo.echo, item)
    # TypeScript has only milliseconds, and the end of a day stays within it.
    last = datetime(2030, 1, 1, 23, 59, 59, 999_999, UTC)
    assert await manager.handle("ts").echo(last) == last.replace(microsecond=999_000)


async def test_static_and_class_methods_can_be_actions_and_timers(world: World) -> None:
    fired = asyncio.Event()

    class Prices(Agent):
        @staticmethod
        @action
        def double(price: Decimal) -> Decimal:
            return price * 2

        @classmethod
        @action
        def half(cls, price: Decimal) -> Decimal:
            return price / 2

        @staticmethod
        @timer(60)
        def fire() -> None:
            fired.set()

    prices: Handle = await (await world.connect()).launch(Prices())
    assert [await prices.double(price=Decimal(4)), await prices.half(price=Decimal(4))] == [8, 2]
    await fired.wait()


async def test_the_handles_own_members_and_calls_by_name_mean_what_they_did(world: World) -> None:
    shop = await (await world.connect()).launch(Shop())
    assert await shop.status() == "online"
    assert await shop.call("status") == {"name": "open", "price": "0"}
    assert await shop.call(Shop.status) == Item("open", Decimal(0))
    assert not hasattr(shop, "_repr_html_")


async def test_a_result_that_does_not_fit_is_given_with_a_warning(
    world: World, caplog: pytest.LogCaptureFixture
) -> None:
    shop = await (await world.connect()).launch(Shop())
    assert str(await shop.lie()) == "no item"
    assert "Shop.lie: result must be an object (Item), but got text" in caplog.text


async def test_a_method_call_works_wherever_a_coroutine_or_a_generator_does(world: World) -> None:
    worker = Worker()
    handle = await (await world.connect()).launch(worker)
    assert await asyncio.gather(*(handle.add(1) for _ in range(50))) == list(range(1, 51))
    call = asyncio.create_task(handle.gate("a"))
    await until(lambda: worker.seen)
    call.cancel()
    await until(lambda: worker.stopped == ["a"])
    async with aclosing(handle.count()) as stream:
        assert [await anext(stream), await anext(stream)] == [0, 1]
    async for _ in handle.count():
        break
    await until(lambda: worker.stopped == ["a", "count", "count"])
    with fails("INVALID_ARGUMENT", "async for"):
        await handle.count()  # type: ignore[misc]
    with pytest.warns(RuntimeWarning, match="'Handle.add' was never awaited"):
        handle.add(1)  # type: ignore[unused-coroutine]


class Referral(pydantic.BaseModel, arbitrary_types_allowed=True):
    shop: Handle[Shop]


async def test_a_handle_in_a_model_knows_its_class(world: World) -> None:
    class Buyer(Agent):
        @action
        async def buy(self, referral: Referral) -> Decimal:
            return (await referral.shop.order("tea")).price

    manager = await world.connect()
    shop, buyer = await manager.launch(Shop()), await manager.launch(Buyer())
    assert await buyer.buy(Referral(shop=shop)) == Decimal(1)


async def test_a_handle_can_be_copied(world: World) -> None:
    manager = await world.connect()
    counter = await manager.launch(Counter())
    config = copy.deepcopy({"counter": counter})
    assert [await config["counter"].add(1), await copy.copy(counter).add(1)] == [1, 2]
    assert copy.deepcopy(manager.task("t")).id == "t"
    with pytest.raises(TypeError, match="Store its id"):
        pickle.dumps(counter)


async def test_describe_has_schemas_where_a_list_of_them_can_say_it(world: World) -> None:
    shop = await (await world.connect()).launch(Shop())
    actions = {each.pop("name"): each for each in (await shop.describe())["actions"]}
    assert actions["all-items"] == {"kind": "stream", "input": [{"type": "integer"}], "parameters": [{"name": "most"}]}
    assert actions["status"] == {"kind": "action", "input": [], "parameters": []}
    assert actions["gather"] == {"kind": "action"}
