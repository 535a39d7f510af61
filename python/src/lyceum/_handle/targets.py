"""What a handle sends its calls to: one agent, or in turn the agents that match a query."""

import asyncio
import json
import random
import time
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Protocol

from .._errors import LyceumError
from .._exchange.exchange import Exchange
from .._exchange.registry.agent_errors import unknown_agent
from .._exchange.registry.agent_record import AgentQuery, AgentRecord, ending_of, run_of
from .pending_call import PendingCall, SendOptions

AgentStatus = Literal["online", "offline", "terminated", "unknown"]
"""Whether an agent runs, has a mailbox, has had it closed, or never had one."""

# After this many seconds a group's list of members is renewed in the background. After ten times as many, calls wait
# for the new list.
_FRESH = 1


class CallMaker(Protocol):
    """What a target needs in order to make calls."""

    exchange: Exchange

    def new_call(self, id: str, action: str, options: SendOptions) -> PendingCall: ...

    async def control(self, id: str, name: str, *args: object) -> Any: ...


class Target(Protocol):
    id: str
    reference: tuple[str, Any]

    async def begin(self, action: str, body: bytes, options: SendOptions) -> PendingCall: ...

    async def status(self) -> AgentStatus: ...

    async def shutdown(self, terminate: bool | None) -> None: ...


class AgentTarget:
    def __init__(self, caller: CallMaker, id: str, type: str | None = None) -> None:
        self.id = id
        self.reference: tuple[str, Any] = ("Handle", id)
        self._caller = caller
        self._registry = caller.exchange.registry
        self._type = type

    async def begin(self, action: str, body: bytes, options: SendOptions) -> PendingCall:
        call = self._caller.new_call(self.id, action, options)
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

    async def _is_offline(self, record: AgentRecord) -> bool:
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
    all: list[AgentRecord]
    online: list[AgentRecord]
    at: float


class GroupTarget:
    """Calls go to the online members in turn."""

    def __init__(self, caller: CallMaker, query: AgentQuery) -> None:
        if "type" not in query and not query.get("capabilities"):
            raise LyceumError("INVALID_ARGUMENT", "find() needs a type or a capability to look for.")
        self.id = f"find:{json.dumps(query, separators=(',', ':'))}"
        self.reference: tuple[str, Any] = ("Group", query)
        self._caller = caller
        self._query = query
        self._members = _Members([], [], 0)
        self._looking: asyncio.Task[_Members] | None = None
        self._turn = random.randrange(1024)

    async def begin(self, action: str, body: bytes, options: SendOptions) -> PendingCall:
        started_at = time.monotonic()

        def left() -> float | None:
            return None if options.timeout is None else max(0, options.timeout - (time.monotonic() - started_at))

        async def send(candidates: list[AgentRecord], fail_if_offline: bool) -> PendingCall:
            self._turn += 1
            member = candidates[self._turn % len(candidates)]
            tried.add(member["id"])
            target = AgentTarget(self._caller, member["id"], member["type"])
            return await target.begin(action, body, replace(options, timeout=left(), fail_if_offline=fail_if_offline))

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
            return await send(lasting, options.fail_if_offline)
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
        self._caller.exchange.transport.check()
        return looking.result()

    def _renew(self) -> asyncio.Task[_Members]:
        if not self._looking or self._looking.done():
            self._looking = self._caller.exchange.transport.spawn(self._fetch())
        return self._looking

    async def _fetch(self) -> _Members:
        registry = self._caller.exchange.registry
        records = await registry.discover(self._query)
        self._members = _Members(records, await registry.online_of(records), time.monotonic())
        return self._members
