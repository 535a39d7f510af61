"""What tests open, and how they wait."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import nats
import pytest
from nats.aio.client import Client

import lyceum

HOST = "127.0.0.1"
NODE_PROGRAMS = Path(__file__).parents[2] / "test/interop/fixtures"


async def until(condition: Callable[[], object]) -> None:
    """Waits for a condition, which may be async."""
    async with asyncio.timeout(60):
        while not (await met if isinstance(met := condition(), Awaitable) else met):
            await asyncio.sleep(0.01)


async def gives(ask: Callable[[], Awaitable[object]], expected: object) -> None:
    """Waits until the answer is the expected one."""

    async def reached() -> bool:
        return await ask() == expected

    await until(reached)


def from_node(program: str, given: object = None) -> Any:
    """Runs a Node program that reads JSON and prints JSON."""
    command = ["node", str(NODE_PROGRAMS / program)]
    return json.loads(subprocess.check_output(command, input=json.dumps(given), text=True))


@contextmanager
def fails(code: lyceum.ErrorCode, match: str | None = None) -> Iterator[None]:
    with pytest.raises(lyceum.LyceumError, match=match) as raised:
        yield
    assert raised.value.code == code, raised.value


class Proxy:
    """Stands between a client and the server. `block` drops the connections, and refuses new ones until `unblock`."""

    url: str

    def __init__(self, port: int) -> None:
        self._port = port
        self._blocked = False
        self._writers: list[asyncio.StreamWriter] = []
        self._tasks: list[asyncio.Task[None]] = []

    def cut(self) -> None:
        while self._writers:
            self._writers.pop().transport.abort()

    def block(self) -> None:
        self._blocked = True
        self.cut()

    def unblock(self) -> None:
        self._blocked = False

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._tasks.append(asyncio.create_task(self._serve(reader, writer)))

    async def close(self) -> None:
        self.block()
        await asyncio.gather(*self._tasks)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        server_reader, server_writer = await asyncio.open_connection(HOST, self._port)
        self._writers += [writer, server_writer]
        if self._blocked:
            self.cut()
        await asyncio.gather(self._forward(reader, server_writer), self._forward(server_reader, writer))

    async def _forward(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while (data := await reader.read(2**16)) and not writer.is_closing():
                writer.write(data)
        writer.close()


class World:
    """All that a test opens through it is closed afterwards."""

    def __init__(self, port: int, namespace: str) -> None:
        self.port = port
        self.url = f"nats://{HOST}:{port}"
        self.namespace = namespace
        self.root = f"lyceum.{namespace}"
        self.clean_ups = AsyncExitStack()
        self._nats: Client | None = None

    async def connect(self, via: Proxy | None = None, **limits: Any) -> lyceum.Manager:
        url = via.url if via else self.url
        manager = await lyceum.connect(url, namespace=self.namespace, limits=lyceum.Limits(**limits))
        return await self.clean_ups.enter_async_context(manager)

    async def nats(self) -> Client:
        """A bare NATS connection."""
        if not self._nats:
            self._nats = await nats.connect(self.url)
            self.clean_ups.push_async_callback(self._nats.close)
        return self._nats

    async def ask(self, subject: str, body: object) -> Any:
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        return json.loads((await (await self.nats()).request(subject, data, timeout=30)).data)

    async def stored(self, stream: str, filter: str = ">") -> int:
        """The number of messages under some keys of one of the namespace's streams."""
        query = {"subjects_filter": f"{self.root}.{stream}.{filter}"}
        info = await self.ask(f"$JS.API.STREAM.INFO.LYCEUM_{self.namespace}_{stream.upper()}", query)
        return sum(info.get("state", {}).get("subjects", {}).values())

    async def mail_reaches(self, count: int) -> None:
        async def reached() -> bool:
            return await self.stored("mail") == count

        await until(reached)

    async def proxy(self) -> Proxy:
        proxy = Proxy(self.port)
        server = await asyncio.start_server(proxy.accept, HOST, 0)
        proxy.url = f"nats://{HOST}:{server.sockets[0].getsockname()[1]}"
        self.clean_ups.push_async_callback(proxy.close)
        self.clean_ups.callback(server.close)
        return proxy

    async def serve(self, id: str) -> asyncio.subprocess.Process:
        """Runs a Worker in a process of its own."""
        return await self.start(sys.executable, Path(__file__).with_name("agents.py"), id)

    async def serve_ledger(self, *flags: str) -> asyncio.subprocess.Process:
        """Runs the TypeScript agent "ledger", and serves its class by key."""
        return await self.start("node", NODE_PROGRAMS / "ledger.js", *flags)

    async def start(self, *command: str | Path) -> asyncio.subprocess.Process:
        """Runs a program in this namespace, and waits until it prints "serving"."""
        env = {**os.environ, "NATS_URL": self.url, "LYCEUM_NAMESPACE": self.namespace}
        process = await asyncio.create_subprocess_exec(*command, env=env, stdout=asyncio.subprocess.PIPE)

        async def end() -> None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

        self.clean_ups.push_async_callback(end)
        assert process.stdout
        assert await process.stdout.readline() == b"serving\n"
        return process


class Server(World):
    """A world with a server of its own, which can be stopped and started again."""

    def __init__(self, folder: Path) -> None:
        with socket.create_server((HOST, 0)) as probe:
            super().__init__(probe.getsockname()[1], "default")
        self.folder = folder
        self.process: asyncio.subprocess.Process | None = None

    async def run(self, config: str = "") -> None:
        (self.folder / "server.conf").write_text(config)
        binary = os.environ.get("LYCEUM_NATS_SERVER", "nats-server")
        arguments = "-c", "server.conf", "-a", HOST, "-p", str(self.port), "-js", "-sd", "store"
        self.process = await asyncio.create_subprocess_exec(
            binary, *arguments, cwd=self.folder, stderr=asyncio.subprocess.PIPE
        )
        assert self.process.stderr
        await self.process.stderr.readuntil(b"Server is ready")

    async def stop(self) -> None:
        if self.process and self.process.returncode is None:
            self.process.terminate()
            await self.process.communicate()

    async def crash(self) -> None:
        """Kills the server, and starts it again on the same store."""
        assert self.process
        self.process.kill()
        await self.process.communicate()
        await self.run((self.folder / "server.conf").read_text())

    async def reload(self, config: str) -> None:
        assert self.process
        assert self.process.stderr
        (self.folder / "server.conf").write_text(config)
        self.process.send_signal(signal.SIGHUP)
        await self.process.stderr.readuntil(b"Reloaded server configuration")

    async def fill(self) -> None:
        """Fills the store to the last byte with a stream that is not Lyceum's."""
        await self.ask("$JS.API.STREAM.CREATE.OTHER", {"name": "OTHER", "subjects": ["other"]})
        for size in (50_000, 1000, 0):
            while "error" not in await self.ask("other", bytes(size)):
                pass
