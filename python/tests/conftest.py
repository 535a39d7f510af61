"""A real nats-server for the session, and a namespace for each test."""

import json
import os
import secrets
import shutil
import subprocess
from collections.abc import AsyncIterator, Iterator

import pytest
from world import World


@pytest.fixture(scope="session")
def server_port(tmp_path_factory: pytest.TempPathFactory) -> Iterator[int]:
    binary = os.environ.get("LYCEUM_NATS_SERVER") or shutil.which("nats-server")
    if not binary:
        pytest.fail("Put nats-server on the path, name it in LYCEUM_NATS_SERVER, or use npm run test:interop.")
    folder = tmp_path_factory.mktemp("nats")
    users = [
        {"user": "all", "password": "all"},
        {
            "user": "kiosk",
            "password": "kiosk",
            "permissions": {
                "publish": ["lyceum.*.call.open", "lyceum.*.call.open.*"],
                "subscribe": ["_KIOSK.>", "lyceum.*.peer._KIOSK.>"],
            },
        },
    ]
    (folder / "server.conf").write_text(f"no_auth_user: all\nauthorization: {json.dumps({'users': users})}\n")
    command = [binary, "-c", "server.conf", "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", "."]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as server:
        assert server.stderr
        try:
            line = next(line for line in server.stderr if "Listening for client connections" in line)
            yield int(line.rpartition(":")[2])
        finally:
            server.kill()


@pytest.fixture
async def world(server_port: int, monkeypatch: pytest.MonkeyPatch) -> AsyncIterator[World]:
    for name in [name for name in os.environ if name.startswith("NATS_")]:
        monkeypatch.delenv(name)
    world = World(server_port, secrets.token_hex(4))
    async with world.clean_ups:
        yield world
