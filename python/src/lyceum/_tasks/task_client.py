"""The public `Task`, which follows, answers and cancels long-running work by reading its stored history."""

import asyncio
import math
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count
from typing import Any, Literal, NamedTuple, Protocol

from .._errors import ErrorCode, LyceumError, quote
from .._exchange.exchange import Exchange
from .._exchange.nats.subjects import random_name, token
from .._exchange.storage.stored_message import StoredMessage
from .._wire.envelope import Kind, check_format
from .._wire.outcome import Outcome, error_of, failed
from .._wire.value_reader import decode_value
from .._wire.value_writer import Addressed, encode_value

TaskState = Literal[
    "submitted", "working", "input-required", "auth-required", "completed", "canceled", "failed", "rejected", "unknown"
]
"""The states of a task, as A2A names them."""

_Detail = Literal["progress", "artifact", "question", "reply", "result", "error"]
_DETAILS: tuple[_Detail, ...] = ("progress", "artifact", "question", "reply", "result", "error")
_FINAL = ("completed", "canceled", "failed", "rejected")
_GONE = ("AGENT_OFFLINE", "AGENT_TERMINATED", "AGENT_LOST", "UNKNOWN_AGENT")
_CHECK_EVERY = 1
_RECHECK_EVERY = 0.2


@dataclass(frozen=True)
class TaskUpdate:
    """One step in a task's history. `kind` tells what `value` is; a mere change of state has neither."""

    index: int
    time: datetime
    state: TaskState
    kind: _Detail | None
    value: Any


@dataclass
class TaskStatus:
    """A task as it is now. An unknown task has no `agent` and no `action`."""

    id: str
    state: TaskState
    agent: str | None = None
    action: str | None = None
    updated_at: datetime | None = None
    progress: Any = None
    artifacts: list[Any] = field(default_factory=list)
    question: Any = None
    result: Any = None
    error: Exception | None = None


class TaskCaller(Protocol):
    """What a task needs in order to read its history and reach its agent."""

    exchange: Exchange

    def bind(self, kind: str, address: Any) -> object: ...

    async def control(self, id: str, name: str, *args: object) -> Any: ...

    async def wake(self, id: str) -> None: ...


class _Page(NamedTuple):
    """One stored message of a task's history: some updates, and the state after them."""

    sequence: int
    fields: dict[str, Any]


class Task(Addressed):
    """A running or finished task. All that it knows comes from the stored history, so it works from any process."""

    def __init__(self, caller: TaskCaller, id: str) -> None:
        self.id = id
        self._caller = caller
        self._exchange = caller.exchange
        self._key = f"log.{token(id)}"

    async def status(self) -> TaskStatus:
        """The task as it is now."""
        if not (last := await self._settled_page()):
            return TaskStatus(self.id, "unknown")
        status = TaskStatus(self.id, last.fields["state"], last.fields["agent"], last.fields["action"])
        async for update in self._read(last.sequence, None):
            status.updated_at = update.time
            if update.kind == "artifact":
                status.artifacts.append(update.value)
            elif update.kind and update.kind != "reply":
                setattr(status, update.kind, update.value)
        if not status.state.endswith("-required"):
            status.question = None
        return status

    async def updates(self) -> AsyncGenerator[TaskUpdate, None]:
        """Every update in order, from the first until the task has finished."""
        changed = asyncio.Event()
        unsubscribe = self._exchange.transport.subscribe(self._exchange.subjects.task(self.id), lambda _: changed.set())
        try:
            async with aclosing(self._read(math.inf, changed)) as updates:
                async for update in updates:
                    yield update
        finally:
            unsubscribe()

    async def result(self) -> Any:
        """Waits for the end, and raises unless the task completed. Cancelling the wait leaves the task running."""
        async for update in self.updates():
            last = update
        if last.state == "completed":
            return last.value
        raise last.value if last.kind == "error" else LyceumError("CANCELLED", f"{self!r} is {last.state}.")

    async def reply(self, value: object) -> None:
        """Answers the question that the task is asking."""
        if state := await self._tell("$reply", value, random_name()):
            message = f"Task {quote(self.id)} is {state}, so it takes no reply. Start a new one."
            raise LyceumError("INVALID_ARGUMENT", message)

    async def cancel(self) -> None:
        """Aborts the task, unless it has finished."""
        await self._tell("$cancel")

    def __repr__(self) -> str:
        return f"<Task {quote(self.id)}>"

    def _reference(self) -> tuple[str, Any]:
        return "Task", self.id

    async def _tell(self, control: str, *args: object) -> str | None:
        """Passes a control to the task's agent. Gives the task's final state instead, if it has finished."""
        while page := await self._settled_page():
            if page.fields["state"] in _FINAL:
                return str(page.fields["state"])
            try:
                if await self._caller.control(page.fields["agent"], control, self.id, *args):
                    return None
            except LyceumError as error:
                if error.code not in _GONE:
                    raise
                if page.fields.get("durable") and await self._tell_without_agent(control, *args):
                    return None
            await asyncio.sleep(_RECHECK_EVERY)
        raise self._unknown()

    async def _tell_without_agent(self, control: str, reply: object = None, key: object = None) -> bool:
        """Adds a reply or a cancel to the history of a durable task, where its agent's next run finds it."""
        if not (page := await self._settled_page()) or page.fields["state"] in _FINAL:
            return False
        last = page.fields
        if control == "$cancel":
            data = _page_after(last, "canceled", error=_outcome("CANCELLED", f"Task {quote(self.id)} was canceled."))
        elif (last["durable"].get("reply") or {}).get("key") == key:
            return True
        elif last["state"].endswith("-required"):
            marks = last["durable"] | {"reply": {"key": key, "index": last["first"] + len(last["updates"])}}
            data = _page_after(last | {"durable": marks}, "working", reply=reply)
        else:
            message = f"Task {quote(self.id)} is not asking anything. Reply when its state is input-required."
            raise LyceumError("INVALID_ARGUMENT", message)
        if isinstance(await self._exchange.tasks.put(self._key, data, expected=page.sequence), str):
            return False
        # The update is stored, and the agent's next run finds it even if this message is refused.
        with suppress(LyceumError):
            await self._caller.wake(last["agent"])
        return True

    async def _read(self, through: float, changed: asyncio.Event | None) -> AsyncGenerator[TaskUpdate, None]:
        """The updates until the page `through`, or until the task ends."""
        sequence, changed = 0, changed or asyncio.Event()
        while sequence < through:
            changed.clear()
            if entry := await self._exchange.tasks.after(self._key, sequence):
                sequence = entry.position.sequence
                if page := await self._page(entry):
                    for index, data in enumerate(page.fields["updates"], page.fields["first"]):
                        yield self._update(index, data)
                    if page.fields["state"] in _FINAL:
                        return
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_EVERY if sequence else 0):
                    await changed.wait()
            if not changed.is_set() and not await self._settled_page():
                raise self._unknown()

    async def _settled_page(self) -> _Page | None:
        """The last page, after ending the task as failed if its agent is gone. Whoever looks first does that."""
        exchange, absences = self._exchange, count()
        while True:
            page = await self._page(await exchange.tasks.last(self._key))
            if not page or page.fields["state"] in _FINAL:
                return page
            state = await self._owner_state(page.fields)
            if state == "running":
                return page
            # Counting checks rather than time leaves out our own time off the server.
            if state == "absent" and next(absences) * _RECHECK_EVERY < exchange.transport.limits.reconnect_grace:
                await asyncio.sleep(_RECHECK_EVERY)
            else:
                await exchange.tasks.put(self._key, self._failure_after(page.fields), expected=page.sequence)

    def _failure_after(self, last: dict[str, Any]) -> bytes:
        message = f"Agent {quote(last['agent'])} was lost while it ran task {quote(self.id)}. Start a new task."
        return _page_after(last, "failed", error=_outcome("AGENT_LOST", message))

    async def _owner_state(self, last: dict[str, Any]) -> str:
        """A durable task outlives its run, so it counts as running for as long as its agent may be started again."""
        registry, run = self._exchange.registry, last["run"]
        if last.get("durable"):
            record = await registry.read(last["agent"])
            if not record or record["status"] == "terminated":
                return "ended"
            if not (record.get("ephemeral") and record.get("owner")):
                return "running"
            run = record["owner"]["run"]
        return await registry.run_state(last["agent"], run)

    async def _page(self, entry: StoredMessage | None) -> _Page | None:
        if not entry or not (data := await self._exchange.tasks.load(entry)):
            return None
        return _Page(entry.position.sequence, check_format(decode_value(data), f"The record of task {quote(self.id)}"))

    def _update(self, index: int, data: bytes) -> TaskUpdate:
        update = decode_value(data, self._caller.bind)
        kind = next((kind for kind in _DETAILS if kind in update), None)
        value = update.get(kind)
        if kind == "error":
            value = error_of(Outcome(Kind[value["kind"].upper()], value["body"]), self._caller.bind)
        return TaskUpdate(index, update["time"], update["state"], kind, value)

    def _unknown(self) -> LyceumError:
        message = f"There is no task {quote(self.id)}. Check the id and the namespace; old tasks expire."
        return LyceumError("INVALID_ARGUMENT", message)


def _outcome(code: ErrorCode, message: str) -> dict[str, object]:
    return {"kind": "failed", "body": failed(LyceumError(code, message)).body}


def _page_after(last: dict[str, Any], state: str, **detail: object) -> bytes:
    """The page with which a client adds one update."""
    update = encode_value({"time": datetime.now(UTC), "state": state, **detail})
    page = {key: value for key, value in last.items() if value is not None}
    return encode_value(page | {"state": state, "first": last["first"] + len(last["updates"]), "updates": [update]})
