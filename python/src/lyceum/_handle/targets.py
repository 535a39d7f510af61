"""What a handle sends its calls to: one agent, or in turn the agents that match a query."""

import asyncio
import json
import time
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, Protocol, TypeVar

from .._errors import LyceumError
from .._exchange.exchange import Exchange
from .._exchange.registry.agent_errors import unknown_agent
from .._exchange.registry.agent_record import AgentQuery, AgentRecord, run_of
from .._exchange.registry.group import Group, Member
from .pending_call import PendingCall, SendOptions
from .schedules import AgentSchedules

AgentStatus = Literal["online", "offline", "terminated", "unknown"]
"""Whether an agent runs, has a mailbox, has had it closed, or never had one."""

T = TypeVar("T")
_UNKNOWN_ACTIONS_REMEMBERED = 100
_STOPS_AT_ONCE = 256


class CallMaker(Protocol):
    """What a target needs in order to make calls."""

    exchange: Exchange

    def bind(self, kind: str, address: Any) -> object: ...

    def new_call(self, id: str, action: str, options: SendOptions) -> PendingCall: ...

    async def control(self, id: str, name: str, *args: object) -> Any: ...


class Target(Protocol):
    id: str
    reference: tuple[str, Any]

    async def begin(self, action: str, body: bytes, options: SendOptions) -> PendingCall: ...

    def schedules(self) -> AgentSchedules: ...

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

    def schedules(self) -> AgentSchedules:
        return AgentSchedules(self._caller.exchange, self._caller.bind, self.id)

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


class GroupTarget:
    """Calls go to the online members in turn."""

    def __init__(self, caller: CallMaker, query: AgentQuery) -> None:
        if "type" not in query and not query.get("capabilities"):
            raise LyceumError("INVALID_ARGUMENT", "find() needs a type or a capability to look for.")
        self.id = f"find:{json.dumps(query, separators=(',', ':'))}"
        self.reference: tuple[str, Any] = ("Group", query)
        self._caller = caller
        self._query = query

    async def begin(self, action: str, body: bytes, options: SendOptions) -> PendingCall:
        started_at = time.monotonic()

        def left() -> float | None:
            return None if options.timeout is None else max(0, options.timeout - (time.monotonic() - started_at))

        async def in_time(search: Awaitable[T]) -> T:
            try:
                async with asyncio.timeout(left()):
                    return await search
            except TimeoutError:
                what = f"The search for an agent that matches {json.dumps(self._query)}"
                raise LyceumError("TIMEOUT", f"{what} timed out, and the call was not sent. Allow more time.") from None

        async def send(member: Member, fail_if_offline: bool) -> PendingCall:
            target = AgentTarget(self._caller, member.record["id"], member.record["type"])
            return await target.begin(action, body, replace(options, timeout=left(), fail_if_offline=fail_if_offline))

        def is_worth_trying(member: Member) -> bool:
            return member not in tried and action not in member.unknown_actions

        group = self._group()
        tried: set[Member] = set()
        while member := await in_time(group.online_member(is_worth_trying, options.id)):
            tried.add(member)
            # Nobody would hear that the agent lacks the action of such a call, so it is asked beforehand.
            if options.durable and options.one_way and not await in_time(self._may_have(member, action)):
                _note_unknown(member, action)
                continue
            try:
                return await send(member, True)
            except LyceumError as error:
                # After any of these the action has certainly not run.
                if error.code == "UNKNOWN_ACTION":
                    _note_unknown(member, action)
                elif error.code in ("AGENT_OFFLINE", "AGENT_TERMINATED", "UNKNOWN_AGENT"):
                    group.reread([member])
                else:
                    raise
        # If no online member has the action, one of them says which it has.
        lacking = group.next_of(group.online, lambda each: action in each.unknown_actions, options.id)
        if member := lacking or await in_time(group.stored_member(lambda each: each.takes_mail, options.id)):
            return await send(member, options.fail_if_offline)
        fix = "Launch one, or check the query and the namespace"
        message = f"No agent that matches {json.dumps(self._query)} is online. {fix}."
        exists = await in_time(group.stored_member(lambda _: True))
        raise LyceumError("AGENT_OFFLINE" if exists else "UNKNOWN_AGENT", message)

    def schedules(self) -> AgentSchedules:
        message = "A handle from find() stands for no one agent, so it has no schedules. Use those of discover()."
        raise LyceumError("INVALID_ARGUMENT", message)

    async def status(self) -> AgentStatus:
        group = self._group()
        if await group.has_online():
            return "online"
        return "offline" if await group.stored_member(lambda _: True) else "unknown"

    async def shutdown(self, terminate: bool | None) -> None:
        failure: BaseException | None = None
        async for page in self._caller.exchange.registry.matching(self._query):
            for start in range(0, len(page), _STOPS_AT_ONCE):
                targets = [AgentTarget(self._caller, each["id"]) for each in page[start : start + _STOPS_AT_ONCE]]
                outcomes = await asyncio.gather(*(each.shutdown(terminate) for each in targets), return_exceptions=True)
                failure = failure or next(filter(None, outcomes), None)
        if failure:
            raise failure

    def _group(self) -> Group:
        return self._caller.exchange.group(self.id, self._query)

    async def _may_have(self, member: Member, action: str) -> bool:
        """False if the member says that it lacks the action."""
        if member.described_actions is None:
            with suppress(LyceumError):
                description = await self._caller.control(member.record["id"], "$describe")
                member.described_actions = {each["name"] for each in description["actions"]}
        return member.described_actions is None or action in member.described_actions


def _note_unknown(member: Member, action: str) -> None:
    if len(member.unknown_actions) >= _UNKNOWN_ACTIONS_REMEMBERED:
        member.unknown_actions.pop()
    member.unknown_actions.add(action)
