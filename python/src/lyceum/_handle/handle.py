"""The public `Handle`, through which users call an agent."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from typing import TYPE_CHECKING, Any, Concatenate, Generic, Literal, ParamSpec, cast, overload

from .._errors import LyceumError, quote
from .._exchange.schedules.timing import timing_of
from .._wire.arguments import Arguments, encode_arguments
from .._wire.option_checks import check_name, check_number
from .._wire.value_writer import Addressed
from .called_action import CalledAction, action_given, method_named
from .method_call import MethodCall
from .pending_call import PendingCall, SendOptions
from .schedules import Schedule
from .targets import AgentStatus, Target

__all__ = ["AgentStatus", "Handle"]

# The default lets `Handle` stand alone in an annotation. Before Python 3.13 only a type checker understands it.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    A_co = TypeVar("A_co", covariant=True, default=Any)
    A = TypeVar("A", default=Any)
else:
    from typing import TypeVar

    A_co = TypeVar("A_co", covariant=True)
    A = TypeVar("A")

R = TypeVar("R")
P = ParamSpec("P")

_KEEP: Any = object()


class Handle(Addressed, Generic[A_co]):
    """The way to call an agent: `await handle.add(2)`, or `async for item in handle.count()` for a stream.

    A `Handle[Counter]` knows its agent's class, and gives results the types that the class declares. The handle's own
    members come before actions of the same name, which `call` still reaches. A handle can be an argument or a result,
    and binds to the receiver's connection.
    """

    def __init__(self, target: Target, max_bytes: int, options: SendOptions, cls: type | None = None) -> None:
        self._target = target
        self._max_bytes = max_bytes
        self._options = options
        self._cls = cls

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # Libraries ask objects for such names to learn what they are.
        if name.startswith("_"):
            raise AttributeError(f"A handle has no {name}. To call an action of that name, use call({name!r}).")
        action = method_named(self._cls, name)
        if self._cls and not action.signature:
            fix = f"If the agent has one that this class lacks, use call({name!r})"
            raise AttributeError(f"{self._cls.__name__} has no action {quote(name)}. {fix}.")

        def method(*args: object, **keywords: object) -> MethodCall:
            call: Any = self._call(action, args, keywords)
            # The warning for a call that is never awaited shows this name.
            call.__qualname__ = f"Handle.{name}"
            return MethodCall(call, lambda: self._stream(action, args, keywords))

        return method

    @property
    def id(self) -> str:
        """The agent's id, which is also its address."""
        return self._target.id

    def with_options(
        self,
        *,
        timeout: timedelta | float | None = _KEEP,
        if_offline: Literal["queue", "fail"] = _KEEP,
        durable: bool = _KEEP,
        id: str | None = _KEEP,
    ) -> "Handle[A_co]":
        """The same handle with other options for its calls.

        `timeout` is a timedelta or seconds. With `if_offline="fail"`, a call fails rather than wait in the mailbox. A
        `durable` call starts again if its agent dies. An `id` names the call, so that a repeat gets the first answer.
        """
        options = self._options
        if durable is not _KEEP:
            if not isinstance(durable, bool):
                raise LyceumError("INVALID_ARGUMENT", f"durable is True or False, but got {durable!r}.")
            options = replace(options, durable=durable)
        if id is not _KEEP:
            options = replace(options, id=None if id is None else check_name("A call's id", id))
        if timeout is not _KEEP:
            timeout = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
            if timeout is not None:
                check_number("timeout", timeout, 0)
            options = replace(options, timeout=timeout)
        if if_offline is not _KEEP:
            if if_offline not in ("queue", "fail"):
                raise LyceumError("INVALID_ARGUMENT", f'if_offline is "queue" or "fail", but got {if_offline!r}.')
            options = replace(options, fail_if_offline=if_offline == "fail")
        return Handle(self._target, self._max_bytes, options, self._cls)

    def with_class(self, cls: type[A] | None) -> "Handle[A]":
        """The same handle, knowing its agent's class. For a TypeScript agent that can be a `Protocol`."""
        if cls is not None and not isinstance(cls, type):
            raise LyceumError(
                "INVALID_ARGUMENT", f"A handle takes its agent's class, such as Counter, but got {cls!r}."
            )
        return Handle(self._target, self._max_bytes, self._options, cls)

    @overload
    async def call(
        self, action: Callable[Concatenate[Any, P], Awaitable[R]], /, *args: P.args, **keywords: P.kwargs
    ) -> R: ...
    @overload
    async def call(self, action: Callable[Concatenate[Any, P], R], /, *args: P.args, **keywords: P.kwargs) -> R: ...
    @overload
    async def call(self, action: str, /, *args: object, **keywords: object) -> Any: ...
    async def call(self, action: object, /, *args: object, **keywords: object) -> Any:
        """Calls an action and gives its result. Cancelling the wait cancels the action.

        Given as a method, such as `Counter.add`, the action has its types. Given by name, its result is plain data.
        """
        return await self._call(action_given(self._cls, action), args, keywords)

    @overload
    def stream(
        self,
        action: Callable[Concatenate[Any, P], AsyncIterator[R] | Iterator[R]],
        /,
        *args: P.args,
        **keywords: P.kwargs,
    ) -> AsyncGenerator[R, None]: ...
    @overload
    def stream(self, action: str, /, *args: object, **keywords: object) -> AsyncGenerator[Any, None]: ...
    def stream(self, action: object, /, *args: object, **keywords: object) -> AsyncGenerator[Any, None]:
        """Calls an action that streams, when the first item is asked for. Closing the generator cancels it."""
        return self._stream(action_given(self._cls, action), args, keywords)

    @overload
    async def send(
        self, action: Callable[Concatenate[Any, P], object], /, *args: P.args, **keywords: P.kwargs
    ) -> None: ...
    @overload
    async def send(self, action: str, /, *args: object, **keywords: object) -> None: ...
    async def send(self, action: object, /, *args: object, **keywords: object) -> None:
        """Sends a one-way message, and returns once the agent or its mailbox holds it."""
        await self._begin(action, args, keywords, replace(self._options, one_way=True))

    async def schedule(
        self,
        action: Callable[..., object] | str,
        /,
        *args: object,
        after: timedelta | float | None = None,
        at: datetime | None = None,
        every: timedelta | float | None = None,
        cron: str | None = None,
        time_zone: tzinfo | str | None = None,
        id: str | None = None,
    ) -> str:
        """Has an action of a TypeScript agent called later, and gives the schedule's id once that is stored.

        Give one of `after`, `at`, `every` and `cron`. `time_zone` goes with `cron`, and defaults to UTC. An `id`
        replaces the agent's earlier schedule of that id. The action's own arguments go by position.
        """
        timing = timing_of(after=after, at=at, every=every, cron=cron, time_zone=time_zone)
        name, body = self._encode(action, args, {})
        return await self._in_time(self._target.schedules().add(id, name, body, timing), "may still get the schedule")

    async def unschedule(self, id: str) -> bool:
        """Removes a schedule. False if there was none that had yet to fire."""
        return await self._in_time(self._target.schedules().remove(id), "may still have the schedule")

    async def schedules(self) -> list[Schedule]:
        """The agent's schedules, with the next one first."""
        return await self._in_time(self._target.schedules().all(), "may have schedules, but they were not read")

    async def ping(self) -> float:
        """The time of a round trip, in seconds."""
        started_at = time.perf_counter()
        await self._control("$ping")
        return time.perf_counter() - started_at

    async def describe(self) -> dict[str, Any]:
        """The agent's `id`, `type`, `description`, `capabilities` and `actions`."""
        return cast(dict[str, Any], await self._control("$describe"))

    async def status(self) -> AgentStatus:
        """What the registry and the agent's host say of it now."""
        return await self._target.status()

    async def shutdown(self, *, terminate: bool | None = None) -> None:
        """Stops the agent and waits for that. `terminate` closes its mailbox for good. It can be repeated."""
        await self._in_time(self._target.shutdown(terminate), "has not stopped yet, and may still do so")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Handle) and other._reference() == self._reference()

    def __hash__(self) -> int:
        return hash(self._target.reference[0] == "Handle" and self.id)

    def __repr__(self) -> str:
        return f"<Handle {quote(self.id)}>"

    def _reference(self) -> tuple[str, Any]:
        return self._target.reference

    def _of_class(self, cls: Any) -> "Handle":
        return self.with_class(cls)

    async def _control(self, name: str) -> Any:
        options = SendOptions(timeout=self._options.timeout, fail_if_offline=True, quiet=True)
        return (await self._begin(name, (), {}, options)).value

    async def _in_time(self, work: Awaitable[R], if_late: str) -> R:
        try:
            async with asyncio.timeout(self._options.timeout):
                return await work
        except TimeoutError:
            raise LyceumError("TIMEOUT", f"The timeout has passed. Agent {quote(self.id)} {if_late}.") from None

    async def _call(self, action: CalledAction, args: Sequence[object], keywords: Mapping[str, object]) -> Any:
        call = await self._begin(action, args, keywords, self._options)
        if call.is_stream:
            fix = 'Read it with "async for" or stream(), instead of awaiting it'
            error = LyceumError("INVALID_ARGUMENT", f"{call} gives a stream. {fix}.")
            call.abort(error)
            raise error
        return action.result(call.value)

    async def _stream(
        self, action: CalledAction, args: Sequence[object], keywords: Mapping[str, object]
    ) -> AsyncGenerator[Any, None]:
        call = await self._begin(action, args, keywords, self._options)
        if not call.is_stream:
            raise LyceumError("INVALID_ARGUMENT", f"{call} ran, but gave no stream. Await it, or use call().")
        try:
            async with aclosing(call.items()) as items:
                async for item in items:
                    yield action.result(item, is_item=True)
        finally:
            call.leave()

    async def _begin(
        self, action: object, args: Sequence[object], keywords: Mapping[str, object], options: SendOptions
    ) -> PendingCall:
        return await self._target.begin(*self._encode(action, args, keywords), options)

    def _encode(self, action: object, args: Sequence[object], keywords: Mapping[str, object]) -> tuple[str, bytes]:
        """The name of an action, and its arguments as they travel."""
        name, signature, _ = action_given(self._cls, action)
        try:
            given = signature.place_keywords(args, keywords) if signature and keywords else Arguments(args, keywords)
            return name, encode_arguments(given, self._max_bytes)
        except LyceumError as error:
            which = f"The call to {quote(name)} of agent {quote(self.id)}"
            raise LyceumError(error.code, f"{which} was not sent: {error.message}") from None
