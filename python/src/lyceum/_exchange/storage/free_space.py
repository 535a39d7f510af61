"""Finds out how much more a stream could store, and keeps mail and timers from filling the store.

Their writers keep to a share by themselves. A size on the stream would reserve that much of the server for each
namespace, and setting one deletes whatever is over it at that moment.
"""

import asyncio
import math
import time
from typing import Any, NamedTuple

from ..._errors import LyceumError
from ..nats import jetstream as js

# About what the server stores beside a message's data.
_OVERHEAD = 256
# Room is looked for from this size down.
_LARGEST_STEP = 2**28
# A writer uses one part in this many of the room that it found, since others write too. Then it looks again.
_PARTS = 8
_MEASURE_EVERY = 5


class FreeSpace(NamedTuple):
    """An account's file storage, as one stream sees it. Sizes are those of one replica."""

    jetstream: js.JetStream
    stream: str
    limit: float
    used: float
    reserved: float
    largest_stream: float

    async def fits(self, size: float) -> bool:
        """Whether so many more bytes would fit now.

        A server tells only its administrator how much it may store. But a lone one refuses a stream that is too large
        before it looks at the other settings. So this asks for a stream with an invalid setting, which creates nothing
        either way, and sees which refusal comes. A cluster always names the invalid setting.
        """
        if self.used + size > self.limit:
            return False
        # What the account has reserved, the server no longer counts as available.
        wanted = math.ceil(self.used + size - self.reserved)
        return wanted <= 0 or await self._server_has(wanted)

    async def _server_has(self, wanted: int) -> bool:
        config = {"name": self.stream, "storage": "file", "max_bytes": wanted, "duplicate_window": -1}
        answer = await self.jetstream.once(f"STREAM.CREATE.{self.stream}", config)
        return not answer or answer.code != js.NO_STORAGE_TO_RESERVE

    async def fits_cluster(self, info: dict[str, Any], size: float) -> bool:
        """Whether a cluster's nodes have room for so many more bytes of the stream that `info` describes.

        A cluster's leader compares a size with its own limit only in an update. So this asks for one that can't be
        carried out: no server has its tag, and a cluster does not move a stream and change its replicas in one step.
        """
        # Which nodes hold the account's other streams is not known, so only this one's bytes count.
        held, replicas = info["state"]["bytes"], info["config"]["num_replicas"]
        wanted = math.ceil(held + size - self.reserved)
        if wanted <= held or self.limit < math.inf or not info.get("cluster", {}).get("name"):
            return True
        # A leaf node has a cluster's name even when it is alone. Only a real cluster lets this size pass.
        if replicas == 1 and not await self._server_has(2**53):
            return True
        tags = ["lyceum-no-such-tag"]
        impossible = {**info["config"], "num_replicas": 3 if replicas == 2 else 2, "placement": {"tags": tags}}

        async def is_refused(max_bytes: int) -> bool:
            answer = await self.jetstream.once(f"STREAM.UPDATE.{self.stream}", {**impossible, "max_bytes": max_bytes})
            return answer is not None and answer.code == js.NO_STORAGE_TO_RESERVE

        # A leader that could not hold the stream as it is, perhaps because it only votes, says nothing of the others.
        return not await is_refused(wanted) or await is_refused(held + 1)


async def measure(jetstream: js.JetStream, stream: str, replicas: int) -> FreeSpace | None:
    """Gives nothing if the account's limits can't be read just now."""
    answer = await jetstream.once("INFO", {})
    if not answer or answer.code:
        return None
    # An account has one set of limits for all its streams, or a "tier" of limits for each number of replicas.
    tier: dict[str, Any] | None = answer.body.get("tiers", {}).get(f"R{replicas}")
    usage, shared_by = (tier, 1) if tier else (answer.body, replicas)
    limit, largest = usage["limits"]["max_storage"], usage["limits"]["storage_max_stream_bytes"]
    return FreeSpace(
        jetstream,
        stream,
        limit=math.inf if limit < 0 else limit / shared_by,
        used=usage["storage"] / replicas,
        reserved=usage.get("reserved_storage", 0) / shared_by,
        largest_stream=largest if largest > 0 else math.inf,
    )


class WriteQuota:
    """A stream may fill `of_store` of what the other streams leave free, or `of_stream` of a size that it states."""

    def __init__(self, jetstream: js.JetStream, stream: str, *, of_store: float, of_stream: float, advice: str) -> None:
        self._js = jetstream
        self._stream = stream
        self._of_store = of_store
        self._of_stream = of_stream
        # What a user can do to make room.
        self._advice = advice
        # The bytes that may be written without another look, and when the latest look began.
        self._allowance = 0.0
        self._measured_at = -math.inf
        # Writes keep their order while one waits for a look.
        self._turn = asyncio.Lock()

    async def admit(self, size: int) -> None:
        size += _OVERHEAD
        async with self._turn:
            if size > self._allowance and not await self._measure(size):
                raise LyceumError(
                    "OVERLOADED",
                    f"The stream {self._stream} has used its share of the NATS storage limit; the rest is kept for "
                    f"running agents. {self._advice}, or raise the limit.",
                )
            self._allowance -= size
        if time.monotonic() - self._measured_at > _MEASURE_EVERY:
            self._measured_at = time.monotonic()
            self._js.transport.spawn(self._measure(_OVERHEAD))

    async def _measure(self, size: int) -> bool:
        self._measured_at = time.monotonic()
        room = await self._find_room(size)
        self._allowance = 0 if room < size else max(size, room / _PARTS)
        return room >= size

    async def _find_room(self, size: int) -> float:
        """A number of bytes that the stream may still take. If that can't be found out, the server's limits remain."""
        step: float = max(_LARGEST_STEP, size)
        info = await self._js.once(f"STREAM.INFO.{self._stream}", {})
        if not info or info.code:
            return step
        config, held = info.body["config"], int(info.body["state"]["bytes"])
        if config["max_bytes"] > 0:
            return int(config["max_bytes"]) * self._of_stream - held
        space = await measure(self._js, self._stream, config["num_replicas"])
        while space and not await self._fits(space, info.body, (held + step) / self._of_store - held):
            if step == size:
                return 0
            step = max(step / _PARTS, size)
        return step

    async def _fits(self, space: FreeSpace, info: dict[str, Any], size: float) -> bool:
        return await space.fits(size) and await space.fits_cluster(info, size)
