"""Sends the items of a streaming action to its caller, in batches and no faster than the caller reads them."""

import asyncio
import time
from collections.abc import AsyncIterable, AsyncIterator, Iterator

from ..._errors import LyceumError
from ..._exchange.inbound.incoming_call import IncomingCall
from ..._exchange.nats.transport import Transport
from ..._wire.envelope import FIRST_CREDIT_BYTES, FIRST_CREDIT_ITEMS, Kind
from ..._wire.value_writer import encode_value

# A producer that never waits still lets its items leave, and other work in, this often.
_TURN = 0.002
_MAX_BATCH_BYTES = 128 * 1024


async def _as_async(items: Iterator[object]) -> AsyncIterator[object]:
    try:
        for item in items:
            yield item
    finally:
        if close := getattr(items, "close", None):
            close()


class StreamWriter:
    """Asks the action for an item only while the reader has given credit."""

    def __init__(self, transport: Transport, call: IncomingCall) -> None:
        self.count = 0
        self._transport = transport
        self._call = call
        self._items, self._bytes = FIRST_CREDIT_ITEMS, FIRST_CREDIT_BYTES
        self._credited = asyncio.Event()
        self._batch: list[bytes] = []
        self._batch_bytes = 0

    def credit(self, items: int, size: int) -> None:
        self._items += items
        self._bytes += size
        self._credited.set()

    async def write(self, source: AsyncIterable[object] | Iterator[object]) -> LyceumError | None:
        """Sends every item. It raises what the action raises, and gives a failure of the framework."""
        self._call.streaming = True
        self._call.send(Kind.STREAM)
        items = aiter(source) if isinstance(source, AsyncIterable) else _as_async(source)
        turn_at = time.monotonic()
        try:
            async for item in items:
                if not self._call.one_way:
                    # Its reader left before the stream began, or the action has outlasted its cancellation.
                    if not self._call.replier:
                        return LyceumError("CANCELLED", "The reader of the stream is gone.")
                    try:
                        self._add(encode_value(item, f"item {self.count}", self._transport.limits.max_value_bytes))
                    except LyceumError as error:
                        return error
                self.count += 1
                if time.monotonic() - turn_at > _TURN:
                    self._flush()
                    await (self._transport.sent() if self._transport.connected else asyncio.sleep(0))
                    turn_at = time.monotonic()
                while self._items <= 0 or self._bytes <= 0:
                    self._credited.clear()
                    await self._credited.wait()
        finally:
            self._flush()
            if close := getattr(items, "aclose", None):
                await close()
        return None

    def _add(self, item: bytes) -> None:
        if self._batch_bytes + len(item) > _MAX_BATCH_BYTES:
            self._flush()
        if not self._batch:
            asyncio.get_running_loop().call_soon(self._flush)
        self._batch.append(item)
        self._batch_bytes += len(item)
        self._items -= 1
        self._bytes -= len(item)

    def _flush(self) -> None:
        batch, self._batch, self._batch_bytes = self._batch, [], 0
        if batch:
            self._call.send(Kind.ITEMS, len(batch), body=b"".join(batch))
