"""Sets the timers of schedules, which the server keeps. When one is due, the server hands it to a host."""

import json
from contextlib import suppress
from datetime import timedelta
from typing import TypedDict

from ..._errors import LyceumError
from ..._wire.envelope import FORMAT
from ..._wire.value_writer import EPOCH
from ..nats.jetstream import JetStream
from ..nats.subjects import Subjects
from ..storage.free_space import WriteQuota
from ..storage.stream_settings import schedule_settings
from ..storage.stream_store import StreamStore


class Firing(TypedDict):
    """Names one firing of a schedule."""

    agent: str
    id: str
    series: str
    """A random name, which changes when the schedule is replaced."""
    count: int
    """Counts the firings of the series from 1."""


class Timers:
    def __init__(self, jetstream: JetStream, subjects: Subjects, registry_stream: str) -> None:
        self._store = StreamStore(jetstream, subjects, "schedules", schedule_settings(subjects, registry_stream))
        # The server allows timers only where a full stream drops old messages. So writers stop before it is full.
        advice = 'Remove schedules ("lyceum schedules" lists them)'
        self._quota = WriteQuota(jetstream, self._store.name, of_store=1 / 2, of_stream=7 / 8, advice=advice)

    async def set(self, firing: Firing, time: int) -> None:
        """The first timer makes the stream. `time` is in epoch milliseconds."""
        data = json.dumps({"v": FORMAT, **firing}).encode()
        due = (EPOCH + timedelta(milliseconds=time)).isoformat()
        target = f"{self._store.root}.due.{firing['series']}.{firing['count']}"
        headers = {"Nats-Schedule": f"@at {due}", "Nats-Schedule-Target": target}
        await self._store.keeper.ensure()
        await self._quota.admit(len(data))
        await self._store.put(f"timer.{firing['series']}.{firing['count']}-0", data, headers)

    async def has(self, firing: Firing) -> bool:
        """Whether its series has a timer that is waiting, or has gone off and is not yet confirmed."""
        return await self._store.last(_all_of(firing)) is not None

    async def clear(self, firing: Firing) -> None:
        """Deletes the timers of its series, also those that have gone off.

        One that stays matches no schedule, unless a killed server brings that back. So this raises nothing.
        """
        with suppress(LyceumError):
            while entry := await self._store.last(_all_of(firing)):
                await self._store.remove(entry)


def _all_of(firing: Firing) -> str:
    return f"*.{firing['series']}.*"
