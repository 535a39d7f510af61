"""Limited accounts, full stores, unsafe stream settings, and stores that go back in time."""

import json
import logging
import shutil
from base64 import b64decode
from collections.abc import Callable

import cbor2
import nats
import pytest
from agents import Worker
from world import HOST, Server, World, fails, until

import lyceum
from lyceum._wire.mailbox_message import MailboxMessage, encode_mailbox_message

TEXT = "x" * 20_000
SMALL_SERVER = "jetstream { max_file_store: 4MB }"


def account(limits: str, server: str = "") -> str:
    users = "users: [{ user: shop, password: shop }]"
    return f"jetstream {{ {server} }}\naccounts {{ A {{ jetstream {{ {limits} }}, {users} }} }}\nno_auth_user: shop"


async def offline(manager: lyceum.Manager) -> lyceum.Handle:
    handle = await manager.launch(Worker(), id="w")
    await handle.shutdown()
    return handle


@pytest.mark.parametrize(
    "config",
    [
        account("max_file: 1GB, max_consumers: 10, max_streams: 2", 'limits { duplicate_window: "5s" }'),
        account("max_file: 1GB, max_bytes_required: true, disk_max_stream_bytes: 5MB"),
        account("max_file: -1, max_bytes_required: true", "max_file_store: 20MB"),
    ],
)
async def test_a_limited_account_needs_no_option(server: Server, config: str) -> None:
    await server.run(config)
    manager = await server.connect()
    handle = await offline(manager)
    await handle.send("add", 1)
    await manager.launch(Worker(), id="w")
    assert await handle.call("add", 1) == 2


@pytest.fixture
async def cluster(server: Server, tmp_path_factory: pytest.TempPathFactory) -> Server:
    """One of three small servers."""
    nodes = [server, Server(tmp_path_factory.mktemp("node")), Server(tmp_path_factory.mktemp("node"))]
    ports = [Server(server.folder).port for _ in nodes]
    routes = json.dumps([f"nats://{HOST}:{port}" for port in ports])
    for node, port in zip(nodes, ports, strict=True):
        server.clean_ups.push_async_callback(node.stop)
        cluster = f'cluster {{ name: test, listen: "{HOST}:{port}", routes: {routes} }}'
        await node.run(f"{SMALL_SERVER}\nserver_name: n{port}\n{cluster}")
    return server


async def test_the_stream_of_timers_gets_the_replicas_of_the_registry(cluster: Server) -> None:
    keyed = (await cluster.connect()).get("Notes", "key")
    await keyed.send("add", 1)
    config = (await cluster.ask("$JS.API.STREAM.INFO.LYCEUM_default_REGISTRY", {}))["config"]
    assert "error" not in await cluster.ask(
        "$JS.API.STREAM.UPDATE.LYCEUM_default_REGISTRY", config | {"num_replicas": 2}
    )
    id = await keyed.schedule("add", 2, after=3600)
    assert (await cluster.ask("$JS.API.STREAM.INFO.LYCEUM_default_SCHEDULES", {}))["config"]["num_replicas"] == 2
    assert await keyed.unschedule(id)


async def test_mail_leaves_room_on_a_cluster_whose_only_limit_is_that_of_its_servers(cluster: Server) -> None:
    manager = await cluster.connect()
    handle = await offline(manager)

    async def flood() -> None:
        for _ in range(100):
            await handle.send("echo", 5 * TEXT)

    with pytest.raises(lyceum.LyceumError, match="has used its share"):
        await flood()
    await manager.launch(Worker(), id="w")
    assert await handle.call("add", 1) == 1


async def test_settings_that_can_lose_data_are_mended(world: World) -> None:
    await (await world.connect()).launch(Worker())
    name = f"LYCEUM_{world.namespace}_REGISTRY"

    async def config() -> dict[str, object]:
        return dict((await world.ask(f"$JS.API.STREAM.INFO.{name}", {}))["config"])

    sound = await config()
    assert sound["discard"] == "new"
    spoiled = await world.ask(f"$JS.API.STREAM.UPDATE.{name}", sound | {"discard": "old", "max_age": 10**13})
    assert spoiled["config"]["discard"] == "old"

    async def is_mended() -> bool:
        return await config() == sound

    await until(is_mended)


@pytest.mark.parametrize("config", [SMALL_SERVER, account("max_file: 4MB")])
async def test_mail_leaves_room_and_a_full_store_has_a_way_out(server: Server, config: str) -> None:
    await server.run(config)
    manager = await server.connect()
    handle, accepted = await offline(manager), 0
    with fails("OVERLOADED", "share of the NATS storage limit"):
        while True:
            await handle.send("note", TEXT)
            accepted += 1
    assert accepted > 50
    await server.fill()
    worker = Worker()
    await manager.launch(worker, id="w")
    await until(lambda: len(worker.seen) == accepted)

    await handle.shutdown()
    await handle.send("note", TEXT * 10)
    await server.fill()
    await handle.shutdown(terminate=True)
    assert (await handle.status(), await server.stored("mail")) == ("terminated", 0)


async def test_mail_is_read_after_the_store_has_gone_back(server: Server, caplog: pytest.LogCaptureFixture) -> None:
    await server.run()
    worker, store, copy = Worker(), server.folder / "store", server.folder / "copy"
    await (await server.connect()).launch(worker, id="w")
    query = {"last_by_subj": "lyceum.default.registry.agent.w"}
    record = await server.ask("$JS.API.STREAM.MSG.GET.LYCEUM_default_REGISTRY", query)
    mailbox = json.loads(b64decode(record["message"]["data"]))["mailbox"]

    def restore() -> None:
        shutil.rmtree(store)
        copy.rename(store)

    async def restart_and_mail(change: Callable[[], object], numbers: list[int]) -> None:
        await server.stop()
        change()
        await server.run()
        client = await nats.connect(server.url)
        for number in numbers:
            message = MailboxMessage("_INBOX.peer.1-0", number, "note", {"oneWay": True}, cbor2.dumps([number]))
            await client.request(f"lyceum.default.mail.box.w.{mailbox}", encode_mailbox_message(message), timeout=30)
        await client.close()
        await until(lambda: numbers[-1] in worker.seen)

    await restart_and_mail(lambda: shutil.copytree(store, copy), [1, 2, 3])
    await restart_and_mail(restore, [4, 5, 6, 7])
    assert worker.seen == [1, 2, 3, 4, 5, 6, 7]
    errors = [text for name, level, text in caplog.record_tuples if (name, level) == ("lyceum", logging.ERROR)]
    assert len(errors) == 1
    assert "gone back in time" in errors[0]


async def test_after_an_empty_volume_the_agent_stops_and_launches_work(
    server: Server, caplog: pytest.LogCaptureFixture
) -> None:
    await server.run()
    manager, worker = await server.connect(), Worker()
    await manager.launch(worker, id="w")
    await server.stop()
    shutil.rmtree(server.folder / "store")
    await server.run()
    await until(lambda: worker.stopped == ["error"])
    assert "gone back in time" in caplog.text
    assert await (await manager.launch(Worker(), id="other")).call("add", 1) == 1
