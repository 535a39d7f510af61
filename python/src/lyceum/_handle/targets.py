"""What a handle leads to: one agent, or the agents that match a query."""

from __future__ import annotations

import asyncio
import json
import random
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

from .._errors import LyceumError, unknown_agent
from .._exchange.registry import Query, Record, ending_of, run_of
from .call import PendingCall, Sending

if TYPE_CHECKING:
    from .caller import Caller

AgentStatus = Literal["online", "offline", "terminated", "unknown"]
"""Whether an agent runs, has a mailbox, has had it closed, or never had one."""

# A list of members this old is renewed while it is used, and one ten times as old before.
_FRESH = 1


class Target(Protocol):
    id: str
    reference: tuple[str, Any]

    async def begin(self, action: str, body: bytes, how: Sending) -> PendingCall: ...

    async def status(self) -> AgentStatus: ...

    async def shutdown(self, terminate: bool | None) -> None: ...


class AgentTarget:
    def __init__(self, caller: Caller, id: str, type: str | None = None) -> None:
        self.id = id
        self.reference: tuple[str, Any] = ("Handle", id)
        self._caller = caller
        self._registry = caller.exchange.registry
        self._type = type

    async def begin(self, action: str, body: bytes, how: Sending) -> PendingCall:
        call = self._caller.new_call(self.id, action, how)
        await call.begin(body, self._type)
        return call

    async def status(self) -> AgentStatus:
        record = await self._registry.read(self.id)
        if not record or record["status"] != "online":
            return record["status"] if record else "unknown"
        return "online" if await self._registry.is_online(record) else "offline"

    async def shutdown(self, terminate: bool | None) -> None:
        while True:
            run, delay = await self._ask(terminate), 0.002
            while run and await self._registry.run_state(self.id, run) == "running":
                await asyncio.sleep(delay)
                delay = min(delay * 2, 0.1)
            if not terminate:
                return
            await self._registry.end(self.id, True, None, self._is_offline)
            # Someone may have launched it between the two, and then it must be asked again.
            if await self.status() != "online":
                return

    async def _is_offline(self, record: Record) -> bool:
        return not await self._registry.is_online(record)

    async def _ask(self, terminate: bool | None) -> str | None:
        """Asks the agent to stop, and gives the run that will."""
        try:
            return str(await self._caller.control(self.id, "$shutdown", terminate))
        except LyceumError as error:
            if error.code not in ("AGENT_OFFLINE", "AGENT_TERMINATED", "AGENT_LOST"):
                raise
        # It may be stopping already.
        if not (record := await self._registry.read(self.id)):
            raise unknown_agent(self.id)
        return run_of(record)


class _Members(NamedTuple):
    all: list[Record]
    online: list[Record]
    at: float


class GroupTarget:
    """Calls go to the online members in turn."""

    def __init__(self, caller: Caller, query: Query) -> None:
        if "type" not in query and not query.get("capabilities"):
            raise LyceumError("INVALID_ARGUMENT", "find() needs a type or a capability to look for.")
        self.id = f"find:{json.dumps(query, separators=(',', ':'))}"
        self.reference: tuple[str, Any] = ("Group", query)
        self._caller = caller
        self._query = query
        self._members = _Members([], [], 0)
        self._looking: asyncio.Task[_Members] | None = None
        self._turn = random.randrange(1024)

    async def begin(self, action: str, body: bytes, how: Sending) -> PendingCall:
        started_at = time.monotonic()

        def left() -> float | None:
            return None if how.timeout is None else max(0, how.timeout - (time.monotonic() - started_at))

        async def send(candidates: list[Record], urgent: bool) -> PendingCall:
            self._turn += 1
            member = candidates[self._turn % len(candidates)]
            tried.add(member["id"])
            target = AgentTarget(self._caller, member["id"], member["type"])
            return await target.begin(action, body, replace(how, timeout=left(), urgent=urgent))

        tried: set[str] = set()
        members = self._members
        if not members.online or started_at - members.at > 10 * _FRESH:
            members = await self._look(left())
        elif started_at - members.at > _FRESH:
            self._renew()
        while untried := [member for member in members.online if member["id"] not in tried]:
            try:
                return await send(untried, True)
            except LyceumError as error:
                # After any of these the action has certainly not run.
                if error.code not in ("AGENT_OFFLINE", "AGENT_TERMINATED", "UNKNOWN_AGENT"):
                    raise
            members = await self._look(left())
        if lasting := [each for each in members.all if not (each.get("ephemeral") or ending_of(each).get("gaveUp"))]:
            return await send(lasting, how.urgent)
        fix = "Launch one, or check the query and the namespace"
        message = f"No agent that matches {json.dumps(self._query)} is online. {fix}."
        raise LyceumError("AGENT_OFFLINE" if members.all else "UNKNOWN_AGENT", message)

    async def status(self) -> AgentStatus:
        members = await self._look(None)
        return "online" if members.online else "offline" if members.all else "unknown"

    async def shutdown(self, terminate: bool | None) -> None:
        members = await self._look(None)
        await asyncio.gather(*(AgentTarget(self._caller, each["id"]).shutdown(terminate) for each in members.all))

    async def _look(self, timeout: float | None) -> _Members:
        looking = self._renew()
        await asyncio.wait([looking], timeout=timeout)
        if not looking.done():
            raise LyceumError("TIMEOUT", f"The search for {json.dumps(self._query)} timed out. Allow more time.")
        self._caller.exchange.bus.check()
        return looking.result()

    def _renew(self) -> asyncio.Task[_Members]:
        if not self._looking or self._looking.done():
            self._looking = self._caller.exchange.bus.spawn(self._fetch())
        return self._looking

    async def _fetch(self) -> _Members:
        registry = self._caller.exchange.registry
        records = await registry.discover(self._query)
        self._members = _Members(records, await registry.online_of(records), time.monotonic())
        return self._members
