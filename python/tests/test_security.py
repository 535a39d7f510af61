"""Connecting with TLS, NKeys, credentials files and WebSockets, and replacing those files under a running manager."""

import random
import socket
import ssl
import sys
from pathlib import Path
from typing import Any

import pytest
from agents import Worker
from world import HOST, Server, fails, from_node, gives

import lyceum

MUTUAL_TLS = "tls { cert_file: cert.pem, key_file: key.pem, ca_file: cert.pem, verify: true, timeout: 60 }"


@pytest.fixture(scope="module")
def secrets() -> Any:
    return from_node("secrets.js")


def write_certificate(folder: Path, certificate: dict[str, str]) -> tuple[Path, Path]:
    """One certificate serves as authority, server and client."""
    for name, text in certificate.items():
        (folder / f"{name}.pem").write_text(text)
    return folder / "cert.pem", folder / "key.pem"


async def connect(server: Server, url: str | None = None, **options: Any) -> lyceum.Manager:
    return await server.clean_ups.enter_async_context(await lyceum.connect(url or server.url, nats=options))


async def working_agent(server: Server, url: str | None = None, **options: Any) -> lyceum.Handle:
    """Launches an agent, and calls it from a second connection."""
    launched = await (await connect(server, url, **options)).launch(Worker())
    handle, large = (await connect(server, url, **options)).handle(launched.id), random.Random(1).randbytes(1_500_000)
    assert await handle.call("echo", large) == large
    return handle


async def test_tls_checks_the_server(server: Server, secrets: Any, monkeypatch: pytest.MonkeyPatch) -> None:
    certificate, _ = write_certificate(server.folder, secrets["certificates"][0])
    await server.run("tls { cert_file: cert.pem, key_file: key.pem, timeout: 60 }")
    with fails("UNAVAILABLE", "TLS with .* failed .*certificate.*NATS_CA"):
        await connect(server)
    await working_agent(server, f"tls://{HOST}:{server.port}", tls=ssl.create_default_context(cafile=certificate))
    monkeypatch.setenv("NATS_CA", str(server.folder / "missing.pem"))
    with fails("UNAVAILABLE", "certificate file can't be read"):
        await connect(server)


async def test_a_server_without_tls_is_refused_when_tls_is_asked_for(server: Server) -> None:
    await server.run()
    with fails("UNAVAILABLE", "offers no TLS"):
        await connect(server, f"tls://{HOST}:{server.port}")


async def test_mutual_tls_takes_new_certificates_at_a_reconnect(
    server: Server, secrets: Any, monkeypatch: pytest.MonkeyPatch
) -> None:
    certificate, key = write_certificate(server.folder, secrets["certificates"][0])
    await server.run(MUTUAL_TLS)
    monkeypatch.setenv("NATS_CA", str(certificate))
    with fails("UNAVAILABLE", "NATS_CERT"):
        await connect(server)
    monkeypatch.setenv("NATS_CERT", str(certificate))
    monkeypatch.setenv("NATS_KEY", str(key))
    handle = await working_agent(server)
    # The same variables serve a TypeScript host.
    await server.serve_ledger()
    ledger = (await connect(server)).handle("ledger").with_options(durable=True)
    assert await ledger.call("add", "before") == 1

    write_certificate(server.folder, secrets["certificates"][1])
    await server.crash()
    assert (await handle.call("echo", "after"), await ledger.call("add", "after")) == ("after", 2)


async def test_an_nkey_file_is_read_again_at_a_reconnect(
    server: Server, secrets: Any, monkeypatch: pytest.MonkeyPatch
) -> None:
    def allowing(key: dict[str, str]) -> str:
        return f"authorization {{ users: [{{ nkey: {key['public']} }}], timeout: 60 }}"

    (old, new), file = secrets["nkeys"], server.folder / "user.nk"
    await server.run(allowing(old))
    with fails("UNAVAILABLE", "refused the credentials"):
        await connect(server, nkeys_seed_str=new["seed"])
    file.write_text(f"# The user's seed\n{old['seed']}\n")
    monkeypatch.setenv("NATS_NKEY", str(file))
    handle = await working_agent(server)

    # While the file is half written, its last content is used.
    file.write_text(new["seed"][:30])
    await server.crash()
    assert await handle.call("echo", "old") == "old"
    file.write_text(new["seed"])
    await server.reload(allowing(new))
    assert await handle.call("echo", "new") == "new"


async def test_a_credentials_file_is_read_again_at_a_reconnect(server: Server, secrets: Any) -> None:
    file = server.folder / "user.creds"
    await server.run(secrets["operator"].replace("store_dir: $STORE", ""))
    file.write_text(secrets["strangerCreds"])
    with fails("UNAVAILABLE", "refused the credentials"):
        await connect(server, user_credentials=file)
    file.write_bytes(secrets["creds"][0].replace("\n", "\r\n").encode())
    await working_agent(server, user_credentials=file)

    proxy, limits = await server.proxy(), lyceum.Limits(outage_grace=1)
    async with await lyceum.connect(proxy.url, limits=limits, nats={"user_credentials": str(file)}) as manager:
        file.write_text(secrets["strangerCreds"])
        proxy.cut()

        async def problem() -> str | None:
            try:
                await manager.discover()
            except lyceum.LyceumError as error:
                return "refused" if "refused the connection" in error.message else error.message
            return None

        await gives(problem, "refused")
        file.write_text(secrets["creds"][1])
        await gives(problem, None)


async def test_a_bad_credentials_file_is_named_and_no_secret_is_shown(
    server: Server, secrets: Any, monkeypatch: pytest.MonkeyPatch
) -> None:
    await server.run()
    file, seed = server.folder / "secret", secrets["nkeys"][0]["seed"]
    with fails("INVALID_ARGUMENT", "secret\" can't be read .No such file"):
        await connect(server, nkeys_seed=str(file))
    with fails("INVALID_ARGUMENT", r"file \(a secret was given in place of a path\) can't be read"):
        await connect(server, nkeys_seed=seed)
    file.write_text("nonsense")
    with fails("INVALID_ARGUMENT", "holds no NKey seed"):
        await connect(server, nkeys_seed=file)
    file.write_text(f"-----BEGIN USER NKEY SEED-----\n{seed}\n")
    with fails("INVALID_ARGUMENT", "holds no user JWT"):
        await connect(server, user_credentials=file)
    monkeypatch.setitem(sys.modules, "nkeys", None)
    with fails("UNAVAILABLE", r"pip install \"nats-py\[nkeys\]\""):
        await connect(server, nkeys_seed=file)


# The NATS client passes its timeout to aiohttp in an older form.
@pytest.mark.filterwarnings("ignore:parameter 'timeout' of type 'float':DeprecationWarning")
@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_websockets_carry_calls_and_reconnect(
    server: Server, secrets: Any, monkeypatch: pytest.MonkeyPatch, scheme: str
) -> None:
    with socket.create_server((HOST, 0)) as probe:
        address = f"{HOST}:{probe.getsockname()[1]}"
    tls = "no_tls: true"
    if scheme == "wss":
        monkeypatch.setenv("NATS_CA", str(write_certificate(server.folder, secrets["certificates"][0])[0]))
        tls = "tls { cert_file: cert.pem, key_file: key.pem, timeout: 60 }"
    await server.run(f'websocket {{ listen: "{address}", {tls} }}\nauthorization {{ token: secret, timeout: 60 }}')
    with fails("UNAVAILABLE", "refused the credentials"):
        await connect(server, f"{scheme}://{address}", token="wrong")
    handle = await working_agent(server, f"{scheme}://{address}", token="secret")
    await server.crash()
    assert await handle.call("echo", "back") == "back"
