"""Calls between Python agents: results, errors, timeouts, streams and discovery."""

import asyncio
import random
import socket
import struct
import time
from contextlib import aclosing
from typing import assert_type

import pytest
from agents import Counter, Worker
from world import World, fails, until

import lyceum
from lyceum import Handle, RemoteError


async def pair(world: World) -> tuple[Worker, Handle]:
    """An agent, and its handle on another connection."""
    worker = Worker()
    await (await world.connect()).launch(worker, id="w.1 é")
    return worker, (await world.connect()).handle("w.1 é")


async def test_an_action_is_called_by_name_or_typed_by_its_method(world: World) -> None:
    _, handle = await pair(world)
    assert await handle.call("add", 2) == 2
    assert assert_type(await handle.call(Counter.add, 3), int) == 5
    assert assert_type([n async for n in handle.stream(Worker.count, 2)], list[int]) == [0, 1]
    with fails("INVALID_ARGUMENT", "n must be an integer, but got text"):
        await handle.call(Counter.add, "3")  # type: ignore[call-overload]


async def test_calls_start_in_the_order_sent(world: World) -> None:
    worker, handle = await pair(world)
    await asyncio.gather(*((handle.send if n % 7 == 0 else handle.call)("note", n) for n in range(1000)))
    assert await handle.call("notes") == worker.seen == list(range(1000))


async def test_an_exception_arrives_with_its_fields_cause_and_stack(world: World) -> None:
    _, handle = await pair(world)
    for call in (handle.call("fail"), handle.call("relay", handle, "fail")):
        with pytest.raises(RemoteError, match="TeapotError: it broke") as raised:
            await call
        assert raised.value.fields["status"] == 418
        assert "at fail (" in raised.value.stack
        assert str(raised.value.__cause__) == "KeyError: 'the root'"


async def test_a_bad_call_fails_alone_and_names_its_cause(world: World) -> None:
    _, handle = await pair(world)
    with fails("UNKNOWN_ACTION", "It has: add"):
        await handle.call("secret")
    with fails("INVALID_ARGUMENT", r"Worker/add takes \(n\)"):
        await handle.call("add")
    with fails("INVALID_ARGUMENT", "@action"):
        await handle.call(Counter.secret)
    with fails("UNSERIALIZABLE", r"not sent: args\[0\]"):
        await handle.call("echo", print)
    with fails("UNSERIALIZABLE", r"ran, but its result\['list'\]\[0\]"):
        await handle.call(Worker.make_function)
    with fails("INVALID_ARGUMENT", r"stream\(\)"):
        await handle.call("count")
    with fails("INVALID_ARGUMENT", r"call\(\)"):
        await anext(handle.stream("add", 0))
    with fails("INVALID_ARGUMENT", "timeout"):
        handle.with_options(timeout=-1)
    with fails("UNKNOWN_AGENT"):
        await (await world.connect()).handle("nobody").call("add", 1)
    assert await handle.call("add", 1) == 1


async def test_cancelling_reaches_nested_calls(world: World) -> None:
    worker, handle = await pair(world)
    call = asyncio.create_task(handle.call("relay", handle, "gate", "inner"))
    await until(lambda: worker.seen)
    call.cancel()
    await until(lambda: worker.stopped == ["inner"])
    assert call.cancelled()


async def test_a_timeout_ends_the_call_on_both_sides(world: World) -> None:
    worker, handle = await pair(world)
    await handle.ping()
    with fails("TIMEOUT"):
        await handle.with_options(timeout=0.2).call("gate", "never")
    await until(lambda: worker.stopped == worker.seen)
    with fails("TIMEOUT", "before it was sent"):
        await handle.with_options(timeout=0).call("add", 1)


async def test_a_nested_call_inherits_the_deadline_and_names_its_source(world: World) -> None:
    _, handle = await pair(world)
    call = await handle.with_options(timeout=1000).call("relay", handle, "caller")
    assert call["source"] == handle.id
    assert call["deadline"] == pytest.approx(time.time() + 1000, abs=100)
    assert lyceum.current_call() is None


async def test_large_values_travel_and_those_over_a_limit_fail_alone(world: World) -> None:
    _, handle = await pair(world)
    large = random.Random(1).randbytes(12_000_000)
    assert list(await asyncio.gather(handle.call("echo", large), handle.call("add", 1))) == [large, 1]
    modest = await world.connect(max_value_bytes=1000)
    await modest.launch(Worker(), id="modest")
    with fails("TOO_LARGE", "agent's limits"):
        await (await world.connect()).handle("modest").call("echo", large)
    await handle.call("note", large)
    with fails("TOO_LARGE", "manager's limits"):
        await modest.handle(handle.id).call("notes")
    assert await modest.handle(handle.id).call("add", 1) == 2


async def test_too_many_pending_calls_are_refused(world: World) -> None:
    worker, handle = await pair(world)
    handle = (await world.connect(max_pending=1)).handle(handle.id)
    first = asyncio.create_task(handle.call("gate", "a"))
    await until(lambda: worker.seen)
    with fails("OVERLOADED"):
        await handle.call("add", 1)
    worker.open("a")
    assert await first == "a"


async def test_a_stream_gives_its_items_and_then_its_error(world: World) -> None:
    _, handle = await pair(world)
    assert [n async for n in handle.stream("count", 10_000)] == list(range(10_000))
    stream = handle.stream("count", 10, 2)
    assert [await anext(stream), await anext(stream)] == [0, 1]
    with pytest.raises(RemoteError, match="failed at 2"):
        await anext(stream)


async def test_a_slow_reader_pauses_a_stream_and_leaving_ends_it(world: World) -> None:
    worker, handle = await pair(world)
    async with aclosing(handle.stream("count")) as stream:
        await anext(stream)
        await until(lambda: worker.produced == 16)
        await handle.ping()
        assert worker.produced == 16
    await until(lambda: worker.stopped == ["count"])
    async for _ in handle.stream("count"):
        break
    await until(lambda: worker.stopped == ["count", "count"])


async def test_agents_are_found_by_type_and_capability(world: World) -> None:
    manager = await world.connect()
    assert await manager.discover() == []
    with fails("UNKNOWN_AGENT"):
        await manager.find(capabilities=["work"]).call("me")
    counter, a, b = [
        await manager.launch(agent, id=id) for id, agent in (("c", Counter()), ("a.1", Worker()), ("b", Worker()))
    ]
    assert await manager.discover(type=Counter) == [a, b, counter]
    assert await manager.discover(type="Counter", subclasses=False) == [counter]
    workers = manager.find(capabilities=["work", "count"])
    assert {await workers.call("me") for _ in range(2)} == {a, b}
    assert await counter.call("add", 0) == 0
    assert await a.call("echo", workers) == workers
    await a.shutdown()
    assert {await workers.call("me") for _ in range(3)} == {b}
    assert await manager.discover(capabilities=["work"], online=True) == [b]
    await workers.shutdown(terminate=True)
    assert await manager.discover() == [counter]
    with fails("INVALID_ARGUMENT", "list"):
        manager.find(capabilities="work")


async def test_json_calls(world: World) -> None:
    worker = Worker()
    await (await world.connect()).launch(worker, id="w")
    subject = f"{world.root}.call.w"
    assert await world.ask(subject, {"action": "add", "args": [2], "unknown": True}) == {"result": 2}
    assert await world.ask(subject, {"action": "relay", "args": [{"$handle": "w"}, "me"]}) == {
        "result": {"$handle": "w"}
    }
    assert await world.ask(subject, {"action": "count", "args": [100]}) == {"result": list(range(100))}
    assert (await world.ask(subject, {"action": "fail"}))["error"]["status"] == 418
    refusals: list[tuple[object, str]] = [
        ({"action": "repeat", "args": ["x" * 10_000]}, "TOO_LARGE"),
        ({"action": "gate", "args": ["a"], "timeout": 10}, "TIMEOUT"),
        ({"action": "add", "args": [1], "id": "once"}, "INVALID_ARGUMENT"),
        *((body, "PROTOCOL") for body in (b"{", b"\xff", b"[" * 100_000, b"[]", b"{}", b'{"action":"add","args":1}')),
    ]
    for body, code in refusals:
        assert (await world.ask(subject, body))["error"]["code"] == code
    await (await world.nats()).publish(subject, b'{"action":"add","args":[10]}')
    await until(lambda: worker.total == 12)


async def test_a_user_who_may_only_call_one_agent(world: World) -> None:
    manager = await world.connect()
    await manager.launch(Counter(), id="open")
    await manager.launch(Counter(), id="shut")
    options = {"user": "kiosk", "password": "kiosk"}
    async with await lyceum.connect(
        world.url, namespace=world.namespace, nats={**options, "inbox_prefix": "_KIOSK"}
    ) as kiosk:
        assert await kiosk.handle("open").call("add", 1) == 1
        with fails("UNAVAILABLE", "denied permission to publish"):
            await kiosk.handle("shut").call("add", 1)
    async with await lyceum.connect(world.url, namespace=world.namespace, nats=options) as deaf:
        with fails("UNAVAILABLE", "denied permission to subscribe"):
            await deaf.handle("open").call("add", 1)


async def test_connecting_explains_what_is_wrong_and_shows_no_secret(world: World) -> None:
    with fails("UNAVAILABLE", f"at {world.url} refused the credentials"):
        await lyceum.connect(world.url.replace("//", "//all:wrong@"))
    proxy = await world.proxy()
    proxy.block()
    with fails("UNAVAILABLE", "No NATS server answers"):
        await lyceum.connect(proxy.url)
    with fails("INVALID_ARGUMENT", "namespace"):
        await lyceum.connect(world.url, namespace="a.b")


async def test_a_reset_after_the_greeting_is_explained_as_a_refusal() -> None:
    async def refuse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(b'INFO {"version":"2.12.0","auth_required":true,"max_payload":1024}\r\n')
        await reader.readuntil(b"PING\r\n")
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        writer.transport.abort()

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as server:
        with fails("UNAVAILABLE", "refused the credentials"):
            await lyceum.connect(f"nats://all:wrong@127.0.0.1:{server.sockets[0].getsockname()[1]}")
