"""Checks the wire format against the shared examples, which test/wire/vectors.test.js checks TypeScript against."""

import json
from array import array
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pytest
from agents import Counter
from nats.aio.msg import Msg
from world import World, fails

from lyceum import RemoteError
from lyceum._exchange.nats.subjects import token
from lyceum._exchange.outbound.agent_locator import AgentLocation, read_welcome
from lyceum._telemetry.spans import error_type
from lyceum._wire.envelope import Kind, encode_frame, read_frame
from lyceum._wire.json_values import Unbound, to_json
from lyceum._wire.mailbox_message import MailboxMessage, encode_mailbox_message, read_mailbox_message
from lyceum._wire.outcome import Outcome, error_of
from lyceum._wire.value_reader import decode_value
from lyceum._wire.value_writer import encode_value

VECTORS = json.loads((Path(__file__).parents[3] / "test/wire/fixtures/data/vectors.json").read_text("utf-8"))
TYPES = ["Uint16", "Uint32", "BigUint64", "Int8", "Int16", "Int32", "BigInt64", "Float32", "Float64"]


def circular(_: object) -> list[Any]:
    items: list[Any] = []
    items.append(items)
    return items


NOTATION: dict[str, Callable[[Any], object]] = {
    "$bigint": int,
    "$float": float,
    "$utf16": lambda codes: "".join(map(chr, codes)),
    "$bytes": bytes.fromhex,
    "$date": lambda time: datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time),
    "$set": set,
    "$map": dict,
    "$typed": lambda typed: array("HIQbhiqfd"[TYPES.index(typed[0])], typed[1]),
    "$address": lambda reference: Unbound(*reference),
    "$error": lambda parts: RemoteError(**parts),
    "$twice": lambda value: [value, value],
    "$circular": circular,
}


def build(written: Any) -> Any:
    if isinstance(written, list):
        return [build(item) for item in written]
    if not isinstance(written, dict):
        return written
    fields = {key: build(value) for key, value in written.items()}
    key = next(iter(fields), "")
    return NOTATION[key](fields[key]) if key.startswith("$") else fields


def shown(value: Any) -> str:
    """Unlike ==, this tells 0.0 from -0.0 and 1 from True, and holds for NaN and for circles."""
    if isinstance(value, list) and value and isinstance(value[0], Unbound):
        return str([shown(item) for item in value])
    return repr(vars(value) if isinstance(value, Unbound | RemoteError) else value)


def decode(hex: str) -> Any:
    return decode_value(bytes.fromhex(hex), Unbound)


def each(section: str) -> pytest.MarkDecorator:
    return pytest.mark.parametrize("vector", VECTORS[section], ids=lambda vector: vector.get("name"))


@each("tokens")
def test_tokens(vector: Any) -> None:
    assert token(vector["text"]) == vector["token"]


@each("values")
def test_values(vector: Any) -> None:
    value, read = build(vector.get("python", vector["value"])), decode(vector["hex"])
    assert shown(read) == shown(value)
    if "twice" in vector["name"]:
        assert read[0] is read[1]
    if "python" in vector.get("writers", [] if "python" in vector else ["python"]):
        assert encode_value(value).hex() == vector["hex"]


@each("malformedValues")
def test_malformed_values_are_refused(vector: Any) -> None:
    with fails("PROTOCOL"):
        decode(vector["hex"])


@each("json")
def test_values_as_json(vector: Any) -> None:
    assert json.loads(to_json(decode(vector["hex"]))) == vector["json"]


@each("errorTypes")
def test_error_types(vector: Any) -> None:
    assert error_type(error_of(Outcome(Kind[vector["kind"].upper()], bytes.fromhex(vector["hex"])))) == vector["type"]


@each("frames")
def test_frames(vector: Any) -> None:
    kind, (_, call, *details) = Kind[vector["name"].split()[0].upper()], vector["head"]
    body = bytes.fromhex(vector["body"])
    assert tuple(read_frame(bytes.fromhex(vector["hex"]))) == (kind, call, details, body)
    assert encode_frame(kind, call, *details, body=body).hex() == vector["hex"]


@each("letters")
def test_mailbox_messages(vector: Any) -> None:
    if "refused" in vector:
        with fails("PROTOCOL", vector["refused"]):
            read_mailbox_message(bytes.fromhex(vector["hex"]))
        return
    given = vector["letter"]
    message = MailboxMessage(
        given["from"], given["call"], given["action"], given["terms"], bytes.fromhex(given["body"])
    )
    assert read_mailbox_message(bytes.fromhex(vector["hex"])) == message
    if vector.get("written"):
        assert encode_mailbox_message(message).hex() == vector["hex"]


async def test_an_agent_holds_the_conversation(world: World) -> None:
    await (await world.connect()).launch(Counter(), id="c")
    nats, welcome = await world.nats(), await world.ask(f"{world.root}.call.c", VECTORS["hello"])
    assert (welcome["v"], welcome["type"]) == (1, "Counter")
    packets = await nats.subscribe(f"{world.root}.peer.{VECTORS['hello']['hello']}.{welcome['channel']}")
    for step in VECTORS["conversation"]:
        for hex in step["send"]:
            await nats.publish(f"{world.root}.call.c.{welcome['channel']}", bytes.fromhex(hex))
        while (packet := (await packets.next_msg(30)).data)[0] in (5, 6):
            pass
        assert packet.hex() == step["expect"], step["name"]
    await nats.publish(f"{world.root}.call.c.{welcome['channel']}", bytes([8]) + bytes(12))


async def test_a_hello_or_a_json_call_of_another_version_is_refused(world: World) -> None:
    counter = await (await world.connect()).launch(Counter(), id="c")
    for request in (VECTORS["hello"], {"action": "add", "args": [1]}):
        error = (await world.ask(f"{world.root}.call.c", {**request, "v": 2}))["error"]
        assert error["code"] == "PROTOCOL"
        assert "version 2" in error["message"]
    assert await counter.call("add", 0) == 0


async def test_a_welcome_of_another_version_is_refused_and_its_unknown_fields_ignored(world: World) -> None:
    assert read_welcome("a", b'{"v":1,"type":"T","mailbox":"m","colour":"red"}') == AgentLocation("T", "m")
    with fails("PROTOCOL", "version 2"):
        read_welcome("a", b'{"v":2,"type":"T","mailbox":"m"}')

    async def welcome(hello: Msg) -> None:
        await hello.respond(b'{"v":2}')

    manager = await world.connect()
    await manager.launch(Counter())
    await (await world.nats()).subscribe(f"{world.root}.call.future", cb=welcome)
    # With a record of that version too, the answer is the same if the welcome is slow.
    await world.ask(f"{world.root}.registry.agent.future", {"v": 2})
    with fails("PROTOCOL", "version 2"):
        await manager.handle("future").call("add", 1)


async def test_a_record_of_another_version_is_refused_and_its_unknown_fields_kept(world: World) -> None:
    manager = await world.connect()
    await manager.launch(Counter())
    key, handle = f"{world.root}.registry.agent.r", manager.handle("r")
    record = {"id": "r", "type": "T", "lineage": ["T"], "capabilities": [], "status": "offline", "mailbox": "m"}
    await world.ask(key, {"v": 1, **record, "colour": "red"})
    await handle.shutdown(terminate=True)
    stored = await (await world.nats()).jetstream().get_last_msg(f"LYCEUM_{world.namespace}_REGISTRY", key)
    assert json.loads(stored.data or "").items() >= {"status": "terminated", "colour": "red"}.items()
    await world.ask(key, {"v": 2, **record})
    with fails("PROTOCOL", "version 2"):
        await handle.status()


async def test_a_stream_of_another_version_is_refused(world: World) -> None:
    name = f"LYCEUM_{world.namespace}_REGISTRY"
    config = {"name": name, "subjects": [f"{world.root}.registry.>"], "metadata": {"lyceum.format": "2"}}
    await world.ask(f"$JS.API.STREAM.CREATE.{name}", config)
    with fails("PROTOCOL", "version 2"):
        await (await world.connect()).launch(Counter())


async def test_a_mailbox_message_of_another_version_is_parked_and_the_mail_goes_on(world: World) -> None:
    manager = await world.connect(reconnect_grace=0.3)
    counter = await manager.launch(Counter(), id="c")
    mailbox = (await world.ask(f"{world.root}.call.c", VECTORS["hello"]))["mailbox"]
    message = next(message for message in VECTORS["letters"] if message["name"] == "version 2")
    await world.ask(f"{world.root}.mail.box.c.{mailbox}", bytes.fromhex(message["hex"]))
    await world.mail_reaches(0)
    assert await counter.call("add", 1) == 1
    assert await world.stored("registry", "parked.c.*") == 1
