"""Opens the connection to NATS, checks that the server is usable, and explains what to do if it is not."""

import os
import re
import ssl
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from nats.errors import Error as NatsError
from nats.errors import SecureConnWantedError

from ..._errors import LyceumError
from .client import ReconnectingClient
from .credential_files import take_credential_file

_OLDEST_SERVER = (2, 12)
_CREDENTIALS = {"token", "user", "user_credentials", "nkeys_seed", "nkeys_seed_str", "user_jwt_cb"}

# The client's own defaults take minutes to notice a dead server. It buffers nothing in an outage, since channels send
# again what was lost.
_CLIENT_DEFAULTS = {
    "name": "lyceum",
    "reconnect_time_wait": 0.25,
    "ping_interval": 10,
    "max_outstanding_pings": 3,
    "connect_timeout": 10,
    "pending_size": 0,
}


async def open_connection(
    client: ReconnectingClient,
    servers: str | Sequence[str] | None,
    options: dict[str, Any],
    callbacks: dict[str, Callable[..., Awaitable[None]]],
    last_error: Callable[[], Exception | None],
) -> None:
    """Connects the client, or says why it can't."""
    listed = servers or os.environ.get("NATS_URL") or "127.0.0.1:4222"
    urls = [url.strip() for url in (listed.split(",") if isinstance(listed, str) else listed)]
    where = ", ".join(re.sub(r"(^|(?<=://))[^/]*@", "", url) for url in urls)
    if taken := sorted(options.keys() & callbacks.keys()):
        raise LyceumError("INVALID_ARGUMENT", f"Lyceum sets {', '.join(taken)} itself. Leave that out of `nats`.")
    has_credentials = options.keys() & _CREDENTIALS or any("@" in url for url in urls)
    options = dict(options) if has_credentials else {**_credentials(), **options}
    if file := take_credential_file(options):
        client.credential_file = file
        options |= file.read()
    try:
        if "tls" not in options and any(map(os.environ.get, ("NATS_CA", "NATS_CERT"))):
            client.make_tls = _tls_from_files
            options = {**options, "tls": _tls_from_files()}
        # With no bound on its attempts, the client would also wait for ever for its first connection.
        await client.connect(urls, **{**_CLIENT_DEFAULTS, **options, **callbacks, "max_reconnect_attempts": 1})
    except (NatsError, OSError, ImportError) as error:
        await client.close()
        raise LyceumError("UNAVAILABLE", _explain(where, last_error() or error, client)) from error
    client.options["max_reconnect_attempts"] = options.get("max_reconnect_attempts", -1)
    if problem := _problem(client):
        await client.close()
        raise LyceumError("UNAVAILABLE", f"The NATS server at {where} {problem}.")


def _credentials() -> dict[str, str | None]:
    if path := os.environ.get("NATS_CREDS"):
        return {"user_credentials": path}
    if path := os.environ.get("NATS_NKEY"):
        return {"nkeys_seed": path}
    if user := os.environ.get("NATS_USER"):
        return {"user": user, "password": os.environ.get("NATS_PASSWORD")}
    return {"token": os.environ.get("NATS_TOKEN") or None}


def _tls_from_files() -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=os.environ.get("NATS_CA") or None)
        if certificate := os.environ.get("NATS_CERT"):
            context.load_cert_chain(certificate, os.environ.get("NATS_KEY") or None)
    except OSError as error:
        raise NatsError(f"a certificate file can't be read: {error}") from error
    return context


def _explain(where: str, cause: Exception, client: ReconnectingClient) -> str:
    if isinstance(cause, ImportError):
        package = "aiohttp" if "aiohttp" in str(cause) else "nkeys"
        return f'Connecting to {where} in this way needs another package. Run: pip install "nats-py[{package}]"'
    if re.search("maximum.*connections", str(cause), re.IGNORECASE):
        return f"The NATS server at {where} has reached its limit of connections (max_connections). Raise it."
    fix = "Pass them to connect(), or set NATS_TOKEN, NATS_USER and NATS_PASSWORD, NATS_NKEY or NATS_CREDS"
    if "authorization" in str(cause).lower():
        return f"The NATS server at {where} refused the credentials. {fix}."
    # A server that refuses a client closes at once. If the client writes just then, the reset wipes out the reason.
    if client.has_sent_credentials and isinstance(cause, ConnectionResetError | BrokenPipeError):
        other = "If they are right, it has reached its limit of connections (max_connections)"
        return f"The NATS server at {where} refused the credentials, or closed without a reason. {fix}. {other}."
    if isinstance(cause, SecureConnWantedError):
        return f"The NATS server at {where} offers no TLS. Set that up, or leave out `tls`, tls:// and NATS_CA."
    if re.search("tls|ssl|certificate", str(cause), re.IGNORECASE):
        return f"TLS with the NATS server at {where} failed ({cause}). Check the option `tls`, or NATS_CA, NATS_CERT and NATS_KEY."
    fix = 'Start one with "npx lyceum dev --no-token" or "nats-server -js", or point NATS_URL at yours'
    return f"No NATS server answers at {where} ({str(cause) or 'timed out'}). {fix}."


def _problem(client: ReconnectingClient) -> str | None:
    version = client.connected_server_version
    if (version.major, version.minor) < _OLDEST_SERVER:
        return f"is version {version.major}.{version.minor}. Upgrade it to 2.12 or later"
    return None
