"""Claims a run's id. In a deploy, the run before it may still be stopping, and is waited for."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Literal

from ..._errors import LyceumError
from ..._exchange.exchange import Exchange
from ..._exchange.registry.agent_record import AgentRecord

_POLL_INTERVAL = 0.1
_ANSWER_WAIT = 0.5
# How long to wait for an owner that is too blocked to say whether it is stopping.
_SILENCE_LIMIT = 30


async def claim_once_free(
    exchange: Exchange, id: str, stop_asked: asyncio.Event, claim: Callable[[], Awaitable[AgentRecord]]
) -> AgentRecord | None:
    """Repeats `claim` for as long as it fails only because the owner is stopping. A stop ends it with no record."""
    last_heard = time.monotonic()
    while True:
        try:
            return await claim()
        except LyceumError as error:
            owner = await _owner_state(exchange, id) if error.code == "ID_TAKEN" else "staying"
            if owner == "leaving":
                last_heard = time.monotonic()
            elif owner == "staying" or time.monotonic() - last_heard > _SILENCE_LIMIT:
                raise
        await asyncio.sleep(_POLL_INTERVAL)
        if stop_asked.is_set():
            return None


async def _owner_state(exchange: Exchange, id: str) -> Literal["leaving", "staying", "silent"]:
    record = await exchange.registry.read(id)
    if not record or "owner" not in record:
        return "leaving"
    peer, run = record["owner"]["peer"], record["owner"]["run"]
    try:
        answer = await exchange.transport.request(f"{exchange.subjects.agent(id)}.{run}", b"?", _ANSWER_WAIT)
    except LyceumError:
        # A user who may not ask can't know.
        answer = "absent"
    if not isinstance(answer, str):
        return "leaving"
    # Silence can also come from someone who subscribes to every subject.
    if answer == "silent" and await exchange.presence.of(peer, run) == "busy":
        return "silent"
    return "staying" if await exchange.registry.run_state(id, run) == "running" else "leaving"
