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

CONSUMER_NOT_FOUND = 10014
NO_MESSAGE = 10037
SEQUENCE_NOT_FOUND = 10043
DELETE_FAILED = 10057
STREAM_EXISTS = 10058
STREAM_NOT_FOUND = 10059
WRONG_SEQUENCE = 10071
STORE_FAILED = 10077

# No leader yet, no peers yet, stream offline, a duplicate or a competing write still being agreed on, too busy.
_TEMPORARY_ERRORS = {10004, 10005, 10008, 10009, 10118, 10119, 10158, 10164, 10167, 10194, 10195}
# Far below the 10,000 pending requests at which the server drops them all.
_MAX_REQUESTS = 256
_REQUEST_TIMEOUT = 3

Confirm = Callable[[], Awaitable[None]] | None
"""Asked before a repeat. It raises if the request must not take effect any more."""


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
        return await self.request(f"$JS.API.{operation}", json.dumps(request).encode(), {}, *expected, confirm=confirm)

    async def request(
        self, subject: str, data: bytes, headers: Headers, *expected: int, confirm: Confirm = None
    ) -> Answer:
        """The request must be safe to repeat. An error of the server is raised unless its code is `expected`."""
        failing_since = None
        for tries in count():
            async with self._slots:
                reply = await self.transport.request(subject, data, _REQUEST_TIMEOUT, headers)
            problem = "it does not answer"
            if not isinstance(reply, str):
                body = json.loads(reply.data)
                error = body.get("error", {})
                code, problem = error.get("err_code"), error.get("description", "")
                if not error or code in expected:
                    return Answer(body, code, problem, tries > 0)
                if code not in _TEMPORARY_ERRORS:
                    break
            failing_since = failing_since or time.monotonic()
            if time.monotonic() - failing_since > self.transport.limits.outage_grace:
                break
            await asyncio.sleep(0.01 * 2 ** min(tries, 6))
            if confirm:
                await confirm()
        raise refusal(problem)


def refusal(problem: str) -> LyceumError:
    fix = "Check the server's log, its storage limits and that most of its nodes are up"
    return LyceumError("UNAVAILABLE", f"JetStream failed an operation: {problem}. {fix}.")
