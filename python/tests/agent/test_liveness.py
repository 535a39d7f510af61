"""Who counts as alive, and what happens on servers that limit or refuse a connection."""

import asyncio
import importlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest
from agents import Counter, Worker
from world import World, fails, until

import lyceum

JETSTREAM = "jetstream { store_dir: store }"
HOST_PROGRAM = """
import asyncio, time, lyceum
class Blocker(lyceum.Agent):
    @lyceum.action
    async def block(self, seconds):
        print("blocking", flush=True)
        time.sleep(seconds)
    @lyceum.action
    async def size(self, data):
        print("ran", flush=True)
        return len(data)
async def main():
    async with await lyceum.connect(limits=lyceum.Limits(host_lease=1)) as manager:
        await manager.launch(Blocker(), id="blocker")
        print("serving", flush=True)
        await manager.wait()
asyncio.run(main())
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Servers:
    """Starts servers with a configuration of the test's own."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self._processes: dict[int, subprocess.Popen[str]] = {}

    def start(self, config: str) -> World:
        port = free_port()
        (self._folder / str(port)).mkdir()
        file = self._write(port, config)
        binary = os.environ.get("LYCEUM_NATS_SERVER") or shutil.which("nats-server") or "nats-server"
        server = subprocess.Popen([binary, "-c", file], cwd=file.parent, stderr=subprocess.PIPE, text=True)
        self._processes[port] = self._stack.enter_context(server)
        self._stack.callback(server.kill)
        self.wait_for(port, "Server is ready")
        return World(port, "default")

    def reload(self, port: int, config: str) -> None:
        self._write(port, config)
        self._processes[port].send_signal(signal.SIGHUP)
        self.wait_for(port, "Reloaded server configuration")

    def wait_for(self, port: int, text: str) -> None:
        assert any(text in line for line in self._processes[port].stderr or ())

    def _write(self, port: int, config: str) -> Path:
        file = self._folder / str(port) / "server.conf"
        file.write_text(f'listen: "127.0.0.1:{port}"\n{config}\n')
        return file


@pytest.fixture
def servers(tmp_path: Path) -> Iterator[Servers]:
    with ExitStack() as stack:
        yield Servers(tmp_path, stack)


async def test_a_blocked_host_that_the_server_drops_keeps_its_id_and_calls(servers: Servers) -> None:
    world = servers.start(f'{JETSTREAM}\nmax_payload: 64KB\nmax_pending: 512KB\nwrite_deadline: "200ms"')
    async with world.clean_ups:
        host = await world.start(sys.executable, "-c", HOST_PROGRAM)
        managers = [await world.connect(reconnect_grace=1) for _ in range(3)]
        handles = [manager.handle("blocker") for manager in managers]
        await asyncio.gather(*(handle.call("block", 0) for handle in handles))
        long = asyncio.ensure_future(handles[0].call("block", 6))
        await asyncio.sleep(1.5)
        sizes = asyncio.gather(*(handle.call("size", bytes(4_000_000)) for handle in handles))
        await asyncio.to_thread(servers.wait_for, world.port, "Slow Consumer")
        with fails("ID_TAKEN"):
            await managers[0].launch(Counter(), id="blocker")
        await long
        assert await sizes == [4_000_000] * 3
        assert host.returncode is None


async def test_a_block_is_logged_unless_a_module_was_loading(
    world: World, tmp_path: Path, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
) -> None:
    def hold_the_loop() -> None:
        time.sleep(2)

    (tmp_path / "slow_module.py").write_text("import time\ntime.sleep(1.5)")
    monkeypatch.syspath_prepend(tmp_path)
    worker = await (await world.connect()).launch(Worker())
    importlib.import_module("slow_module")
    await worker.call("echo", 1)
    # The monitor must see the loop run between the two.
    await asyncio.sleep(0.5)
    hold_the_loop()
    await until(lambda: "in hold_the_loop" in caplog.text)
    assert "slow_module.py" not in caplog.text


async def test_a_frozen_host_loses_its_id_and_runs_nothing_when_it_wakes(world: World) -> None:
    host = await world.start(sys.executable, "-c", HOST_PROGRAM)
    manager = await world.connect()
    handle = manager.handle("blocker")
    await handle.call("block", 0)
    host.send_signal(signal.SIGSTOP)
    with fails("AGENT_LOST"):
        await handle.call("size", b"")
    await manager.launch(Counter(), id="blocker")
    host.send_signal(signal.SIGCONT)
    assert (await host.communicate())[0] == b"blocking\n"


async def test_a_deadline_in_the_mailbox_needs_no_common_clock(world: World, monkeypatch: pytest.MonkeyPatch) -> None:
    manager = await world.connect()
    handle = await manager.launch(Worker(), id="worker")
    await handle.shutdown()
    real = time.time
    monkeypatch.setattr(time, "time", lambda: real() - 3600)
    answer = asyncio.ensure_future(handle.with_options(timeout=600).call("echo", "in time"))
    await world.mail_reaches(1)
    monkeypatch.setattr(time, "time", lambda: real() + 3600)
    await manager.launch(Worker(), id="worker")
    assert await answer == "in time"


async def test_a_passing_refusal_is_an_outage(servers: Servers) -> None:
    world = servers.start(f"{JETSTREAM}\nauthorization {{ token: old }}")
    async with await lyceum.connect(world.url, nats={"token": "old"}) as manager:
        handle = await manager.launch(Worker())
        servers.reload(world.port, f"{JETSTREAM}\nauthorization {{ token: new }}")
        for _ in range(3):
            await asyncio.to_thread(servers.wait_for, world.port, "authentication error")
        servers.reload(world.port, f"{JETSTREAM}\nauthorization {{ token: old }}")
        assert await handle.call("echo", "back") == "back"


async def test_a_launch_past_the_limit_of_subscriptions_names_it(servers: Servers) -> None:
    world = servers.start(f"{JETSTREAM}\nmax_subscriptions: 12")
    async with world.clean_ups:
        host, early, late = [await world.connect() for _ in range(3)]
        await host.launch(Worker(), id="first")
        await early.handle("first").call("echo", 1)

        async def fill() -> None:
            for _ in range(12):
                await host.launch(Worker())

        with fails("UNAVAILABLE", "max_subscriptions"):
            await fill()
        with fails("UNAVAILABLE", "max_subscriptions"):
            await late.handle("first").call("echo", 1)
        assert await early.handle("first").call("echo", 2) == 2


async def test_a_leaf_node_uses_the_domain_of_its_hub_and_makes_no_second_registry(servers: Servers) -> None:
    port = free_port()
    hub = servers.start(f'jetstream {{ store_dir: s, domain: hub }}\nleafnodes {{ listen: "127.0.0.1:{port}" }}')
    remote = f'leafnodes {{ remotes: [{{ url: "nats://127.0.0.1:{port}" }}] }}'
    async with hub.clean_ups:
        await (await hub.connect()).launch(Worker(), id="worker")
        leaf = servers.start(f"jetstream {{ store_dir: s, domain: edge }}\n{remote}")
        managers: list[Any] = []

        async def linked() -> bool:
            managers[:] = await asyncio.gather(lyceum.connect(leaf.url, domain="hub"), return_exceptions=True)
            return isinstance(managers[0], lyceum.Manager)

        await until(linked)
        async with managers[0] as manager, await lyceum.connect(leaf.url) as local:
            with fails("ID_TAKEN"):
                await manager.launch(Worker(), id="worker")
            assert await (await manager.launch(Worker())).call("echo", 1) == 1
            with fails("UNAVAILABLE", "two owners"):
                await local.launch(Worker(), id="worker")
