"""The public `Handle`, through which users call an agent."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from dataclasses import replace
from typing import Any, Literal, TypeVar, TypeVarTuple, cast, overload

from .._agent.agent import action_name
from .._errors import LyceumError, quote
from .._wire.option_checks import check_name, check_number
from .._wire.value_writer import Addressed, encode_value
from .pending_call import PendingCall, SendOptions
from .targets import AgentStatus, Target

__all__ = ["AgentStatus", "Handle"]

R = TypeVar("R")
Args = TypeVarTuple("Args")

_KEEP: Any = object()


class Handle(Addressed):
    """The way to call an agent. It can be an argument or a result, and binds to the receiver's connection.

    An action is given by its name, or for type checking as the method of its Python class.
    """

    def __init__(self, target: Target, max_bytes: int, options: SendOptions) -> None:
        self._target = target
        self._max_bytes = max_bytes
        self._options = options

    @property
    def id(self) -> str:
        """The agent's id, which is also its address."""
        return self._target.id

    def with_options(self, *, timeout: float | None = _KEEP, if_offline: Literal["queue", "fail"] = _KEEP) -> "Handle":
        """The same handle with a timeout in seconds, or with calls that fail rather than wait in the mailbox."""
        options = self._options
        if timeout is not _KEEP:
            if timeout is not None:
                check_number("timeout", timeout, 0)
            options = replace(options, timeout=timeout)
        if if_offline is not _KEEP:
            if if_offline not in ("queue", "fail"):
                raise LyceumError("INVALID_ARGUMENT", f'if_offline is "queue" or "fail", but got {if_offline!r}.')
            options = replace(options, fail_if_offline=if_offline == "fail")
        return Handle(self._target, self._max_bytes, options)

    @overload
    async def call(self, action: Callable[[Any, *Args], Awaitable[R]], /, *args: *Args) -> R: ...
    @overload
    async def call(self, action: Callable[[Any, *Args], R], /, *args: *Args) -> R: ...
    @overload
    async def call(self, action: str, /, *args: object) -> Any: ...
    async def call(self, action: object, /, *args: *Args) -> Any:
        """Calls an action and gives its result. Cancelling the wait cancels the action."""
        call = await self._begin(action, args, self._options)
        if call.is_stream:
            error = LyceumError("INVALID_ARGUMENT", f"{call} gives a stream. Read it with stream() instead of call().")
            call.abort(error)
            raise error
        return call.value

    @overload
    def stream(self, action: Callable[[Any, *Args], AsyncIterator[R]], /, *args: *Args) -> AsyncGenerator[R, None]: ...
    @overload
    def stream(self, action: str, /, *args: object) -> AsyncGenerator[Any, None]: ...
    async def stream(self, action: object, /, *args: *Args) -> AsyncGenerator[Any, None]:
        """Calls an action that streams, when the first item is asked for. Closing the generator cancels it."""
        call = await self._begin(action, args, self._options)
        if not call.is_stream:
            raise LyceumError("INVALID_ARGUMENT", f"{call} ran, but gave no stream. Use call() instead of stream().")
        try:
            async with aclosing(call.items()) as items:
                async for item in items:
                    yield item
        finally:
            call.leave()

    @overload
    async def send(self, action: Callable[[Any, *Args], object], /, *args: *Args) -> None: ...
    @overload
    async def send(self, action: str, /, *args: object) -> None: ...
    async def send(self, action: object, /, *args: *Args) -> None:
        """Sends a one-way message, and returns once the agent or its mailbox holds it."""
        await self._begin(action, args, replace(self._options, one_way=True))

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
        try:
            async with asyncio.timeout(self._options.timeout):
                await self._target.shutdown(terminate)
        except TimeoutError:
            raise LyceumError("TIMEOUT", f"Agent {quote(self.id)} has not stopped yet, and may still do so.") from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Handle) and other._reference() == self._reference()

    def __hash__(self) -> int:
        return hash(self._target.reference[0] == "Handle" and self.id)

    def __repr__(self) -> str:
        return f"<Handle {quote(self.id)}>"

    def _reference(self) -> tuple[str, Any]:
        return self._target.reference

    async def _control(self, name: str) -> Any:
        return (await self._begin(name, (), replace(self._options, fail_if_offline=True, quiet=True))).value

    async def _begin(self, action: object, args: tuple[object, ...], options: SendOptions) -> PendingCall:
        name = check_name("An action that is not an @action method", action_name(action) or action)
        try:
            body = encode_value(args, "args", self._max_bytes)
        except LyceumError as error:
            which = f"The call to {quote(name)} of agent {quote(self.id)}"
            raise LyceumError(error.code, f"{which} was not sent: {error.message}") from None
        return await self._target.begin(name, body, options)
