"""The public `Schedule`, and what `schedule`, `unschedule` and `schedules` of a handle do."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from .. import _telemetry as telemetry
from .._agent.scope import scope
from .._errors import LyceumError, quote
from .._exchange.exchange import Exchange
from .._exchange.nats.subjects import random_name
from .._exchange.registry.agent_errors import require_mailbox
from .._exchange.schedules.schedule_store import ScheduledCall, ScheduleRecord
from .._exchange.schedules.timing import Timing, check_schedule_id
from .._wire.value_reader import Binder, decode_value
from .._wire.value_writer import EPOCH


@dataclass(frozen=True)
class Schedule:
    """A call that is scheduled. One that repeats has `every`, or `cron` and `time_zone`."""

    id: str
    action: str
    args: list[Any]
    next_at: datetime
    every: timedelta | None = None
    cron: str | None = None
    time_zone: str | None = None


class AgentSchedules:
    def __init__(self, exchange: Exchange, bind: Binder, agent: str) -> None:
        self._exchange = exchange
        self._store = exchange.schedules
        self._bind = bind
        self._agent = agent

    async def add(self, id: str | None, action: str, args: bytes, timing: Timing) -> str:
        id = random_name() if id is None else check_schedule_id(id)
        if action.startswith("$"):
            raise LyceumError("UNKNOWN_ACTION", f"""No action's name begins with "$", but got {quote(action)}.""")
        agent, exchange, current = self._agent, self._exchange, scope.get()
        source = current.agent if current else f"client:{exchange.name}"
        async with self._store.turn(agent, id):
            record = require_mailbox(agent, await exchange.registry.read(agent) or await exchange.keys.register(agent))
            if record.get("language") == "python":
                fix = "Give it a timer, or schedule a TypeScript agent that calls it"
                message = f"Agent {quote(agent)} runs in Python, so it takes no scheduled calls. {fix}."
                raise LyceumError("INVALID_ARGUMENT", message)
            with telemetry.scheduling(agent, record["type"], id, action, _date_of(timing)) as trace:
                call = ScheduledCall(
                    mailbox=record["mailbox"], action=action, args=args, source=source, trace=trace, timing=timing
                )
                await self._store.set(agent, id, call)
        return id

    async def remove(self, id: str) -> bool:
        async with self._store.turn(self._agent, check_schedule_id(id)):
            return await self._store.remove(self._agent, id)

    async def all(self) -> list[Schedule]:
        schedules = map(self._view_of, await self._store.all_of(self._agent))
        return sorted(schedules, key=lambda each: (each.next_at, each.id))

    def _view_of(self, record: ScheduleRecord) -> Schedule:
        timing = record["timing"]
        return Schedule(
            id=record["id"],
            action=record["action"],
            args=decode_value(record["args"], self._bind),
            next_at=_date_of(timing),
            every=timedelta(milliseconds=timing["every"]) if "every" in timing else None,
            cron=timing.get("cron"),
            time_zone=timing.get("timeZone"),
        )


def _date_of(timing: Timing) -> datetime:
    return EPOCH + timedelta(milliseconds=timing["nextAt"])
