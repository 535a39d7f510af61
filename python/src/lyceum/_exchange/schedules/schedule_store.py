"""Stores schedules. A schedule is a key of the registry, and a timer for its next firing.

The timer is always set first. So a schedule never lacks one, and hosts drop a timer that matches no schedule.

A record without a timer is no schedule. There are such records, since a server that is killed can bring back the earlier
versions of a key that was deleted.
"""

import asyncio
import math
from typing import NamedTuple, NotRequired, TypedDict, cast
from weakref import WeakValueDictionary

from ..._errors import quote
from ..._wire.envelope import FORMAT, Headers, check_format
from ..._wire.value_reader import decode_value
from ..._wire.value_writer import encode_value
from ..nats.subjects import random_name, token
from ..registry.agent_index import id_in
from ..registry.agent_record import AgentRecord
from ..registry.registry import Registry, map_bounded
from ..storage.stored_message import StoredMessage
from .timers import Firing, Timers
from .timing import Timing


class ScheduledCall(TypedDict):
    mailbox: str
    """The agent's mailbox. Terminating closes it, which ends all the agent's schedules."""
    action: str
    args: bytes
    source: str
    trace: Headers
    timing: Timing


class ScheduleRecord(ScheduledCall, Firing):
    """A schedule as it is stored. It names its next firing."""

    fired: NotRequired[bool]
    """Its only firing has begun. It is not listed, and can't be removed."""


class _Found(NamedTuple):
    schedule: ScheduleRecord
    entry: StoredMessage


class ScheduleStore:
    def __init__(self, registry: Registry, timers: Timers) -> None:
        self._registry = registry
        self._store = registry.store
        self._timers = timers
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def turn(self, agent: str, id: str) -> asyncio.Lock:
        """Whoever changes a schedule holds this, so that of one manager's changes the last one begun holds."""
        return self._turns.setdefault(_key_of(agent, id), asyncio.Lock())

    async def set(self, agent: str, id: str, call: ScheduledCall) -> None:
        """Stores a schedule, in place of the agent's earlier one with that id."""
        firing = Firing(agent=agent, id=id, series=random_name() + random_name(), count=1)
        old = await self._find(agent, id)
        await self._timers.set(firing, call["timing"]["nextAt"])
        while not await self._replace(old, cast(ScheduleRecord, {**call, **firing})):
            now = await self._find(agent, id)
            # A try whose answer was lost has stored it, and it has fired since.
            if now and now.schedule["series"] == firing["series"]:
                break
            old = now
        if old:
            await self._timers.clear(old.schedule)

    async def remove(self, agent: str, id: str) -> bool:
        """False if there was no such schedule that had yet to fire."""
        while (found := await self._find(agent, id)) and not found.schedule.get("fired"):
            has_timer = await self._timers.has(found.schedule)
            # A delete whose answer was lost counts as done, though a firing may have changed the record before it.
            if await self._store.remove(found.entry) and not await self._still_has(found.schedule):
                await self._timers.clear(found.schedule)
                return has_timer and _is_for(found.schedule, await self._registry.read(agent))
        return False

    async def all_of(self, agent: str) -> list[ScheduleRecord]:
        """An agent's schedules, without the framework's own."""
        pages, filter = self._store.pages, f"schedule.{token(agent)}.*"
        if (keys := await pages.listing(filter)) is None:
            keys = [key async for page in pages.scan(filter) for key in page]
        ids = [id for id in set(map(id_in, keys)) if not id.startswith("$")]
        schedules = await map_bounded(lambda id: self._pending(agent, id), ids)
        record = await self._registry.read(agent)
        return [each for each in schedules if each and _is_for(each, record)]

    async def _pending(self, agent: str, id: str) -> ScheduleRecord | None:
        """The schedule, if it has yet to fire."""
        while (found := await self._find(agent, id)) and not found.schedule.get("fired"):
            if await self._timers.has(found.schedule):
                return found.schedule
            # It may have lost its timer by being replaced just now.
            if await self._still_has(found.schedule):
                break
        return None

    async def _still_has(self, firing: Firing) -> bool:
        found = await self._find(firing["agent"], firing["id"])
        return found is not None and found.schedule["series"] == firing["series"]

    async def _find(self, agent: str, id: str) -> _Found | None:
        missed = None
        while entry := await self._store.last(_key_of(agent, id)):
            if data := await self._store.load(entry):
                fields = check_format(decode_value(data), f"The schedule {quote(id)} of agent {quote(agent)}")
                return _Found(cast(ScheduleRecord, fields), entry)
            # Its parts are gone because it has just been replaced, or else for good.
            if missed == entry.position:
                await self._store.remove(entry)
            missed = entry.position
        return None

    async def _replace(self, old: _Found | None, schedule: ScheduleRecord) -> bool:
        """False if the schedule is no longer as it was found."""
        key, expected = _key_of(schedule["agent"], schedule["id"]), old.entry.position.sequence if old else 0
        data = encode_value({"v": FORMAT, **schedule}, "schedule", math.inf)
        if isinstance(await self._store.put(key, data, expected=expected, uses_reserve=False), str):
            return False
        if old:
            await self._store.discard(old.entry.position.parts)
        return True


def _key_of(agent: str, id: str) -> str:
    return f"schedule.{token(agent)}.{token(id)}"


def _is_for(schedule: ScheduleRecord, record: AgentRecord | None) -> bool:
    """Whether the schedule's agent is still the one that it was made for."""
    return record is not None and record["mailbox"] == schedule["mailbox"] and record["status"] != "terminated"
