"""Requests to JetStream, the storage of a NATS server, repeated while the server has passing trouble.

The NATS client has its own API for this. It is not used, since it can neither read by subject from a stream's leader
nor delete a message without the slow overwriting of its bytes.
"""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Any, NamedTuple

from ..._errors import LyceumError
from ..._wire.envelope import Headers
from .transport import Transport

ACCOUNT_FULL = 10002
NO_PEERS = 10005
CONSUMER_NOT_FOUND = 10014
SERVER_FULL = 10023
TOO_MANY_CONSUMERS = 10026
TOO_MANY_STREAMS = 10027
NO_MESSAGE = 10037
SEQUENCE_NOT_FOUND = 10043
NO_STORAGE_TO_RESERVE = 10047
DELETE_FAILED = 10057
STREAM_EXISTS = 10058
STREAM_NOT_FOUND = 10059
WRONG_SEQUENCE = 10071
STORE_FAILED = 10077
SIZE_REQUIRED = 10113
NO_TIER = 10120
SIZE_TOO_LARGE = 10122
CONSUMER_EXISTS = 10148

_MAKE_ROOM = "Run or terminate agents that have mail, terminate those that are not needed, or raise the limit"
# What to do about each limit of an account or a server.
_LIMIT_ADVICE: dict[int | None, str] = {
    ACCOUNT_FULL: f"The NATS account is at its storage limit, max_file. {_MAKE_ROOM}",
    SERVER_FULL: f"The NATS server is at its storage limit, max_file_store. {_MAKE_ROOM}",
    TOO_MANY_CONSUMERS: "Each process that hosts agents needs one consumer, and schedules one more. Raise max_consumers, or use fewer",
    TOO_MANY_STREAMS: "A namespace needs two streams, a third for tasks and a fourth for schedules. Raise the account's max_streams",
    NO_STORAGE_TO_RESERVE: "The account's max_file or the server's max_file_store has no room for the stream. Raise it",
}

# No leader yet, no peers yet, stream offline, a duplicate or a competing write still being agreed on, too busy.
_TEMPORARY_ERRORS = {10004, 10005, 10008, 10009, 10118, 10119, 10158, 10164, 10167, 10194, 10195}
# Far below the 10,000 pending requests at which the server drops them all.
_MAX_REQUESTS = 256
_REQUEST_TIMEOUT = 3

Confirm = Callable[[], Awaitable[None]] | None
"""Asked before a repeat. It raises if the request must not take effect any more."""
Again = Callable[[], bytes] | None
"""Gives the data for a repeat, if its reader must know that there may be two copies."""


class Answer(NamedTuple):
    body: dict[str, Any]
    code: int | None
    description: str
    repeated: bool
    """Whether an earlier try may have taken effect."""


class JetStream:
    """Sends a bounded number of requests at a time, and repeats each for as long as the trouble may pass."""

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self._slots = asyncio.Semaphore(_MAX_REQUESTS)

    async def api(self, operation: str, request: dict[str, Any], *expected: int, confirm: Confirm = None) -> Answer:
        return await self.request(
            f"{self.transport.api_prefix}.{operation}", json.dumps(request).encode(), {}, *expected, confirm=confirm
        )

    async def once(self, operation: str, request: dict[str, Any]) -> Answer | None:
        """One try, for a question that is not worth waiting for. Gives nothing if it is unanswered or not allowed."""
        await self.transport.ready()
        try:
            async with self._slots:
                data = json.dumps(request).encode()
                reply = await self.transport.request(f"{self.transport.api_prefix}.{operation}", data, _REQUEST_TIMEOUT)
        except LyceumError:
            return None
        if isinstance(reply, str):
            return None
        body = json.loads(reply.data)
        error = body.get("error", {})
        return Answer(body, error.get("err_code"), error.get("description", ""), False)

    async def request(
        self, subject: str, data: bytes, headers: Headers, *expected: int, confirm: Confirm = None, again: Again = None
    ) -> Answer:
        """The request must be safe to repeat. An error of the server is raised unless its code is `expected`."""
        failing_since = None
        for tries in count():
            async with self._slots:
                reply = await self.transport.request(subject, data, _REQUEST_TIMEOUT, headers)
            code, problem = None, "it does not answer"
            if not isinstance(reply, str):
                body = json.loads(reply.data)
                error = body.get("error", {})
                code, problem = error.get("err_code"), error.get("description", "")
                # While a stream has no leader, a follower answers questions about it.
                if not error and "state" in body and not body.get("cluster", {"leader": True}).get("leader"):
                    problem = "the stream has no leader"
                elif not error or code in expected:
                    return Answer(body, code, problem, tries > 0)
                elif code not in _TEMPORARY_ERRORS:
                    break
            failing_since = failing_since or time.monotonic()
            if time.monotonic() - failing_since > self.transport.limits.outage_grace:
                break
            await asyncio.sleep(0.01 * 2 ** min(tries, 6))
            if confirm:
                await confirm()
            data = again() if again else data
        raise refusal(problem, code)


def refusal(problem: str, code: int | None = None) -> LyceumError:
    """The error for an operation that JetStream would not or could not do. It is OVERLOADED if storage is full."""
    fix = _LIMIT_ADVICE.get(code, "Check the server's log, its storage limits and that most of its nodes are up")
    if is_stream_full := problem in ("maximum bytes exceeded", "maximum messages exceeded"):
        fix = f"One of the namespace's streams is at its max_bytes or max_msgs. {_MAKE_ROOM}"
    is_full = is_stream_full or code in (ACCOUNT_FULL, SERVER_FULL)
    return LyceumError("OVERLOADED" if is_full else "UNAVAILABLE", f"JetStream failed an operation: {problem}. {fix}.")
