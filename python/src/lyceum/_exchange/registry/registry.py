"""Reads and writes the registry: which agents exist, which run owns each id, and the indexes that find agents."""

import asyncio
import json
import os
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import Any, Literal, TypeVar, cast

from ..._errors import LyceumError, quote
from ..._wire.envelope import FORMAT, check_format
from ..._wire.json_values import read_json_object
from ..nats.subjects import random_name, token
from ..storage.stream_store import StreamStore
from .agent_index import id_pages, index_keys, matches
from .agent_record import AgentProfile, AgentQuery, AgentRecord, mailbox_key, run_of
from .presence import Presence

T = TypeVar("T")
R = TypeVar("R")
# How many records are read, or runs pinged, at once. Other work gets its turn among so few.
_AT_ONCE = 32
_LISTED = json.dumps({"v": FORMAT}).encode()


class Registry:
    """A record is written only if it has not changed since it was read, so two runs can never both own an id."""

    def __init__(self, store: StreamStore, mail: StreamStore, presence: Presence) -> None:
        self.store = store
        self.pages = store.pages
        self._mail = mail
        self._presence = presence

    async def read(self, id: str) -> AgentRecord | None:
        return (await self._read(id))[0]

    async def is_online(self, record: AgentRecord | None) -> bool:
        """An agent that died is still "online" in its record."""
        if not record or record["status"] != "online" or "owner" not in record:
            return False
        return await self._presence.of(record["owner"]["peer"], record["owner"]["run"]) in ("present", "busy")

    async def online_of(self, records: list[AgentRecord]) -> list[AgentRecord]:
        """A host that is too busy to answer for one of its runs is not asked about the others."""
        busy: set[str] = set()

        async def is_there(record: AgentRecord) -> bool:
            if not (owner := record.get("owner")):
                return False
            state = "busy" if owner["peer"] in busy else await self._presence.of(owner["peer"], owner["run"])
            if state == "busy":
                busy.add(owner["peer"])
            return state in ("present", "busy")

        online = await map_bounded(is_there, records)
        return [record for record, is_online in zip(records, online, strict=True) if is_online]

    async def run_state(self, id: str, run: str) -> Literal["running", "absent", "ended"]:
        record = await self.read(id)
        if not record or run_of(record) != run:
            return "ended"
        presence = await self._presence.of(record["owner"]["peer"], run)
        return "ended" if presence == "expired" else "absent" if presence == "absent" else "running"

    async def claim(self, id: str, profile: AgentProfile, peer: str, run: str, ephemeral: bool) -> AgentRecord:
        """Makes this run the one owner of an id."""
        while True:
            old, sequence = await self._read(id)
            if old and await self.is_online(old):
                owner = f"a live {old['type']} (process {old['owner']['pid']} on {old['owner']['host']})"
                message = f"The id {quote(id)} belongs to {owner}. Stop that agent, or choose another id."
                raise LyceumError("ID_TAKEN", message)
            record = _new_record(id, profile, "online", old)
            record["owner"] = {"peer": peer, "run": run, "host": socket.gethostname(), "pid": os.getpid()}
            record["ephemeral"] = ephemeral
            record["language"] = "python"
            if await self._write(record, sequence):
                break
        if old and "owner" in old:
            self._presence.announce_takeover(old["owner"]["peer"], old["owner"]["run"])
        keys = index_keys(record)
        stale = index_keys(old) - keys if old else set()
        await asyncio.gather(*(self.store.put(key, _LISTED) for key in keys), *map(self.store.purge, stale))
        return record

    async def register(self, id: str, profile: AgentProfile) -> None:
        """Gives an id a mailbox, unless it has a record."""
        await self.store.keeper.ensure()
        await self._mail.keeper.ensure()
        record = _new_record(id, profile, "offline", None)
        if await self._write(record, 0):
            await asyncio.gather(*(self.store.put(key, _LISTED) for key in index_keys(record)))

    async def end(
        self,
        id: str,
        terminate: bool,
        ending: Mapping[str, Any] | None,
        applies: Callable[[AgentRecord], Awaitable[bool]],
    ) -> bool:
        """Marks an agent offline or terminated, if `applies` holds. Terminating deletes its mail and index entries."""
        while True:
            record, sequence = await self._read(id)
            if not record or record["status"] == "terminated" or not await applies(record):
                return False
            # Read before the change and deleted by number after it, so that a launch that follows keeps its own.
            listings = await asyncio.gather(*map(self.store.last, index_keys(record))) if terminate else []
            record.pop("owner", None)
            record.pop("missingSince", None)
            record["status"] = "terminated" if terminate else "offline"
            record["since"] = round(time.time() * 1000)
            if ending:
                record["ending"] = ending
            if await (self._write_termination if terminate else self._write)(record, sequence):
                break
        await asyncio.gather(*(self.store.remove(entry) for entry in listings if entry))
        if terminate:
            await self._empty_mailbox(record)
        return True

    async def matching(self, query: AgentQuery) -> AsyncIterator[list[AgentRecord]]:
        """Pages of the records that match and are not terminated. Only the matching ones are read."""
        async for ids in id_pages(self.pages, query):
            yield [record for record in await self.read_many(ids) if matches(record, query)]

    async def read_many(self, ids: Sequence[str]) -> list[AgentRecord]:
        """The records of those ids that have one."""
        return [record for record in await map_bounded(self.read, ids) if record]

    async def _read(self, id: str) -> tuple[AgentRecord | None, int]:
        entry = await self.store.last(f"agent.{token(id)}")
        data = await self.store.load(entry) if entry else None
        record = check_format(read_json_object(data), f"The record of agent {quote(id)}") if data else None
        return cast(AgentRecord | None, record), entry.position.sequence if entry else 0

    async def _empty_mailbox(self, record: AgentRecord) -> None:
        key = mailbox_key(record["id"], record["mailbox"])
        if last := await self._mail.last(key):
            await self._mail.purge(key)
            await self._mail.purge(f"part.{token(record['id'])}.>", last.position.sequence)

    async def _write_termination(self, record: AgentRecord, expected: int) -> bool:
        """Terminating is the way out of a full store, so it must need no room. The mail goes first, then the record."""
        for is_last_try in (False, True):
            try:
                return await self._write(record, expected)
            except LyceumError as error:
                if error.code != "OVERLOADED":
                    raise
            if not is_last_try:
                await self._empty_mailbox(record)
        entry = await self.store.last(f"agent.{token(record['id'])}")
        return entry is not None and entry.position.sequence == expected and await self.store.remove(entry)

    async def _write(self, record: AgentRecord, expected: int) -> bool:
        data = json.dumps(record).encode()
        return await self.store.put(f"agent.{token(record['id'])}", data, expected=expected) != "conflict"


def _new_record(
    id: str, profile: AgentProfile, status: Literal["online", "offline"], old: AgentRecord | None
) -> AgentRecord:
    """It keeps the mailbox of the old record, unless that has been closed."""
    return {
        "v": FORMAT,
        "id": id,
        "type": profile["type"],
        "lineage": profile["lineage"],
        "capabilities": profile["capabilities"],
        "status": status,
        "since": round(time.time() * 1000),
        "mailbox": old["mailbox"] if old and old["status"] != "terminated" else random_name(),
    }


async def map_bounded(work: Callable[[T], Awaitable[R]], items: Sequence[T]) -> list[R]:
    results: list[R] = []
    for start in range(0, len(items), _AT_ONCE):
        results += await asyncio.gather(*map(work, items[start : start + _AT_ONCE]))
    return results
