"""Uses one JetStream stream as a store of messages under keys. A message that is too large is stored in parts."""

import re
from base64 import b64decode
from datetime import datetime
from typing import Any, Literal

from ..._errors import malformed
from ..._wire.envelope import FORMAT, Headers, check_format
from ..nats import jetstream as js
from ..nats.subjects import Subjects, random_name
from ..nats.transport import headers_of
from .page_reader import PageReader
from .stored_message import Parts, StoredMessage, StoredPosition

_PARTS = re.compile(r"(part\.[\w%@:-]+\.\w+) (\d{1,9}) (\d{1,10})", re.ASCII)


class StreamStore:
    """Every read goes to the stream's leader, and so sees every acknowledged write."""

    def __init__(self, jetstream: js.JetStream, subjects: Subjects, name: str) -> None:
        self.name = f"LYCEUM_{subjects.namespace}_{name.upper()}"
        self.root = f"{subjects.root}.{name}"
        self.pages = PageReader(jetstream, self.name, self.root)
        self._js = jetstream

    async def create(self, settings: dict[str, Any]) -> None:
        """Makes the stream if it is missing. Reads need no such call: they find nothing."""
        info = await self._api("INFO", {}, js.STREAM_NOT_FOUND)
        if info.code:
            config = {"name": self.name, "subjects": [f"{self.root}.>"], "allow_direct": True, **settings}
            await self._api("CREATE", {**config, "metadata": {"lyceum.format": str(FORMAT)}}, js.STREAM_EXISTS)
            info = await self._api("INFO", {})
        version = info.body["config"].get("metadata", {}).get("lyceum.format", "")
        check_format({"v": int(version) if version.isdecimal() else None}, f"The stream {self.name}")

    async def put(
        self,
        key: str,
        data: bytes,
        context: Headers | None = None,
        *,
        expected: int | None = None,
        confirm: js.Confirm = None,
    ) -> StoredPosition | Literal["conflict", "full"]:
        """Stores a message once. With `expected`, only if the key's last message has that sequence number."""
        transport = self._js.transport
        parts = await self._write_parts(key, data) if len(data) > transport.part_size else None
        headers, write = transport.fitting(context or {}), random_name()
        if parts:
            headers["Lyceum-Parts"] = f"{parts['key']} {parts['count']} {parts['size']}"
        if expected is None:
            headers["Nats-Msg-Id"] = write + random_name()
        else:
            headers |= {"Nats-Expected-Last-Subject-Sequence": str(expected), "Lyceum-Write": write}
        body = b"" if parts else data
        answer = await self._js.request(
            f"{self.root}.{key}", body, headers, js.WRONG_SEQUENCE, js.STORE_FAILED, confirm=confirm
        )
        if not answer.code:
            return StoredPosition(answer.body["seq"], parts)
        # The conflicting write may be this very write, stored by a try whose answer was lost.
        if answer.repeated and (last := await self.last(key)) and last.write == write:
            return last.position
        await self._discard(parts)
        if answer.code == js.WRONG_SEQUENCE:
            return "conflict"
        if "maximum messages" in answer.description:
            return "full"
        raise js.refusal(answer.description)

    async def last(self, key: str) -> StoredMessage | None:
        return await self._get({"last_by_subj": f"{self.root}.{key}"})

    async def at(self, sequence: int) -> StoredMessage | None:
        return await self._get({"seq": sequence})

    async def after(self, key: str, sequence: int) -> StoredMessage | None:
        return await self._get({"seq": sequence + 1, "next_by_subj": f"{self.root}.{key}"})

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

    async def remove(self, position: StoredPosition, confirm: js.Confirm = None) -> bool:
        """Deletes a message with its parts. Of two who try, one is told true. A try that may have worked counts."""
        request = {"seq": position.sequence, "no_erase": True}
        expected = js.DELETE_FAILED, js.SEQUENCE_NOT_FOUND, js.STREAM_NOT_FOUND
        answer = await self._js.api(f"STREAM.MSG.DELETE.{self.name}", request, *expected, confirm=confirm)
        gone = re.search("not found|no message|deleted|EOF", answer.description, re.IGNORECASE)
        if answer.code == js.DELETE_FAILED and not gone:
            raise js.refusal(answer.description)
        if answer.code and not answer.repeated:
            return False
        if answer.code and confirm:
            await confirm()
        await self._discard(position.parts)
        return True

    async def purge(self, filter: str, before: int | None = None) -> None:
        request = {"filter": f"{self.root}.{filter}", **({"seq": before} if before else {})}
        await self._api("PURGE", request, js.STREAM_NOT_FOUND)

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
        for index, start in enumerate(starts):
            await self._js.request(f"{self.root}.{key}.{index}", data[start : start + size], {})
        return Parts(key=key, count=len(starts), size=len(data))

    async def _discard(self, parts: Parts | None) -> None:
        if parts:
            await self.purge(f"{parts['key']}.*")
