"""Uses one JetStream stream as a store of messages under keys. A message that is too large is stored in parts."""

import re
from base64 import b64decode
from datetime import UTC, datetime
from typing import Any, Literal

from ..._errors import LyceumError, malformed
from ..._wire.envelope import Headers
from ..nats import jetstream as js
from ..nats.messages import headers_of
from ..nats.subjects import Subjects, random_name
from .page_reader import PageReader
from .server_clock import ServerClock
from .stored_message import Parts, StoredMessage, StoredPosition
from .stream_keeper import StreamKeeper
from .stream_settings import StreamSettings

_PARTS = re.compile(r"(part\.[\w%@:-]+\.\w+) (\d{1,9}) (\d{1,10})", re.ASCII)


class _NumberReused(Exception):
    """The store has gone back in time, and has given a message's sequence number to another."""


class StreamStore:
    """Every read goes to the stream's leader, and so sees every acknowledged write."""

    def __init__(
        self, jetstream: js.JetStream, subjects: Subjects, name: str, settings: StreamSettings | None = None
    ) -> None:
        """A stream with no `settings` is only read here."""
        self.name = f"LYCEUM_{subjects.namespace}_{name.upper()}"
        self.clock = ServerClock(jetstream, self.name)
        self.root = f"{subjects.root}.{name}"
        self.pages = PageReader(jetstream, self.name, self.root)
        self.keeper = StreamKeeper(jetstream, self.name, self.root, settings or StreamSettings({}, {}))
        self._js = jetstream

    async def put(
        self,
        key: str,
        data: bytes,
        context: Headers | None = None,
        *,
        expected: int | None = None,
        confirm: js.Confirm = None,
        again: js.Again = None,
        uses_reserve: bool = True,
    ) -> StoredPosition | Literal["conflict", "full"]:
        """Stores a message once. With `expected`, only if the key's last message has that sequence number.

        "full" means that the key is at its bound. If the store has no room, it raises OVERLOADED.
        """

        async def before_repeat() -> None:
            await self._require_stream()
            if confirm:
                await confirm()

        try:
            return await self._put(key, data, context, expected, before_repeat, again)
        except LyceumError as error:
            if error.code != "OVERLOADED" or not (uses_reserve and self.keeper.settings.keeps_reserve):
                raise
        await self.keeper.release_reserve()
        return await self._put(key, data, context, expected, before_repeat, again)

    async def last(self, key: str) -> StoredMessage | None:
        return await self._get({"last_by_subj": f"{self.root}.{key}"})

    async def at(self, sequence: int) -> StoredMessage | None:
        return await self._get({"seq": sequence})

    async def after(self, key: str, sequence: int) -> StoredMessage | None:
        return await self._get({"seq": sequence + 1, "next_by_subj": f"{self.root}.{key}"})

    async def first_after(self, key: str, time: float) -> StoredMessage | None:
        """The first message of a key that was stored after a time of the server's clock."""
        start = datetime.fromtimestamp(time + 0.001, UTC).isoformat()
        return await self._get({"start_time": start, "next_by_subj": f"{self.root}.{key}"})

    async def load(self, entry: StoredMessage) -> bytes | None:
        """The bytes of a message, or nothing if its parts have been removed since it was read."""
        parts = entry.position.parts
        if not parts:
            return entry.data
        pieces = []
        for index in range(parts["count"]):
            piece = await self.last(f"{parts['key']}.{index}")
            if not piece:
                return None
            pieces.append(piece.data)
        if sum(map(len, pieces)) != parts["size"]:
            raise malformed("a stored message is not of the size that it claims")
        return b"".join(pieces)

    async def remove(self, entry: StoredMessage, confirm: js.Confirm = None) -> bool:
        """Deletes a message that was just read, with its parts.

        Of two who try, one is told true. A try that may have worked counts.
        """
        position = entry.position

        async def before_repeat() -> None:
            if confirm:
                await confirm()
            if (found := await self.at(position.sequence)) and found.time != entry.time:
                raise _NumberReused

        request = {"seq": position.sequence, "no_erase": True}
        expected = js.DELETE_FAILED, js.SEQUENCE_NOT_FOUND, js.STREAM_NOT_FOUND
        try:
            answer = await self._js.api(f"STREAM.MSG.DELETE.{self.name}", request, *expected, confirm=before_repeat)
        except _NumberReused:
            return True
        gone = re.search("not found|no message|deleted|EOF", answer.description, re.IGNORECASE)
        if answer.code == js.DELETE_FAILED and not gone:
            raise js.refusal(answer.description)
        if answer.code and not answer.repeated:
            return False
        if answer.code and confirm:
            await confirm()
        await self.discard(position.parts)
        return True

    async def discard(self, parts: Parts | None) -> None:
        if parts:
            await self.purge(f"{parts['key']}.*")

    async def purge(self, filter: str, before: int | None = None) -> None:
        request = {"filter": f"{self.root}.{filter}", **({"seq": before} if before else {})}
        await self._api("PURGE", request, js.STREAM_NOT_FOUND)

    async def _put(
        self, key: str, data: bytes, context: Headers | None, expected: int | None, confirm: js.Confirm, again: js.Again
    ) -> StoredPosition | Literal["conflict", "full"]:
        transport = self._js.transport
        parts = await self._write_parts(key, data) if len(data) > transport.part_size else None
        headers, write = transport.fitting(context or {}), random_name()
        if parts:
            headers["Lyceum-Parts"] = f"{parts['key']} {parts['count']} {parts['size']}"
        if expected is None:
            headers["Nats-Msg-Id"] = write + random_name()
        else:
            headers |= {"Nats-Expected-Last-Subject-Sequence": str(expected), "Lyceum-Write": write}
        body, again = (b"", None) if parts else (data, again)
        refusals = js.WRONG_SEQUENCE, js.STORE_FAILED, js.ACCOUNT_FULL, js.SERVER_FULL
        answer = await self._js.request(f"{self.root}.{key}", body, headers, *refusals, confirm=confirm, again=again)
        if not answer.code:
            return StoredPosition(answer.body["seq"], parts)
        # The conflicting write may be this very write, stored by a try whose answer was lost.
        if answer.repeated and (last := await self.last(key)) and last.write == write:
            return last.position
        await self.discard(parts)
        if answer.code == js.WRONG_SEQUENCE:
            return "conflict"
        if "messages per subject" in answer.description:
            return "full"
        raise js.refusal(answer.description, answer.code)

    async def _require_stream(self) -> None:
        """A write may have had no answer because its stream is gone. A host makes a new one, and a caller fails."""
        info = await self._js.once(f"STREAM.INFO.{self.name}", {})
        if not info or info.code != js.STREAM_NOT_FOUND:
            return
        if not self.keeper.is_keeping:
            message = f"The stream {self.name} is gone: it was deleted, or the NATS server has lost its store."
            raise LyceumError("UNAVAILABLE", f"{message} Restore it, or launch an agent, which makes a new one.")
        self.keeper.outdate()
        await self.keeper.ensure()

    async def _api(self, operation: str, request: dict[str, Any], *expected: int) -> js.Answer:
        return await self._js.api(f"STREAM.{operation}.{self.name}", request, *expected)

    async def _get(self, query: dict[str, Any]) -> StoredMessage | None:
        answer = await self._api("MSG.GET", query, js.NO_MESSAGE, js.STREAM_NOT_FOUND)
        if answer.code:
            return None
        stored = answer.body["message"]
        lines = b64decode(stored.get("hdrs", "")).decode(errors="replace").split("\r\n")[1:]
        headers = {name: value.strip() for name, _, value in (line.partition(":") for line in lines) if name}
        found = _PARTS.fullmatch(headers.get("Lyceum-Parts", ""))
        parts = Parts(key=found[1], count=int(found[2]), size=int(found[3])) if found else None
        data, time = b64decode(stored.get("data", "")), datetime.fromisoformat(stored["time"]).timestamp()
        return StoredMessage(
            StoredPosition(stored["seq"], parts), data, headers_of(headers), time, headers.get("Lyceum-Write")
        )

    async def _write_parts(self, owner_key: str, data: bytes) -> Parts:
        # A key's second token names its owner. The parts go under it too, so that they can be removed with it.
        key, size = f"part.{owner_key.split('.')[1]}.{random_name()}", self._js.transport.part_size
        starts = range(0, len(data), size)
        try:
            for index, start in enumerate(starts):
                piece = data[start : start + size]
                await self._js.request(f"{self.root}.{key}.{index}", piece, {}, confirm=self._require_stream)
        except LyceumError as error:
            # The parts that did fit would keep the store full.
            if error.code == "OVERLOADED":
                await self.purge(f"{key}.*")
            raise
        return Parts(key=key, count=len(starts), size=len(data))
