"""The `@in_thread` decorator, which keeps blocking code off the event loop."""

import asyncio
import inspect
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, copy_context
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar, overload

from .._errors import LyceumError

P = ParamSpec("P")
R = TypeVar("R")

# These are not asyncio's own threads, which are few, and which a reconnect needs in order to look up the server's name.
_threads = ThreadPoolExecutor(64, "lyceum")
_END = object()


@overload
def in_thread(method: Callable[P, Iterator[R]], /) -> Callable[P, AsyncIterator[R]]: ...  # type: ignore[overload-overlap]
@overload
def in_thread(method: Callable[P, R], /) -> Callable[P, Coroutine[Any, Any, R]]: ...
def in_thread(method: Callable[..., Any], /) -> Callable[..., Any]:
    """Turns a plain `def` action, hook, loop or timer into an async one that does its work in a thread.

    It keeps its trace and `current_call()`. Calls overlap, so guard what they share with a lock.
    """
    if not callable(method) or inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(method):
        message = "@in_thread is for a plain def. In an async def, pass the blocking part to asyncio.to_thread()."
        raise LyceumError("INVALID_ARGUMENT", message)

    @wraps(method)
    async def call(*args: object, **keywords: object) -> Any:
        return await _run(copy_context(), partial(method, *args, **keywords))

    @wraps(method)
    async def stream(*args: object, **keywords: object) -> AsyncIterator[Any]:
        context, items = copy_context(), method(*args, **keywords)
        try:
            while (item := await _run(context, partial(next, items, _END))) is not _END:
                yield item
        finally:
            if items.gi_suspended:
                await _run(context, items.close)

    return stream if inspect.isgeneratorfunction(method) else call


async def _run(context: Context, work: Callable[[], Any]) -> Any:
    def attempt() -> tuple[Any, BaseException | None]:
        # An asyncio future can't hold every exception: it refuses StopIteration.
        try:
            return context.run(work), None
        except BaseException as error:
            return None, error

    submitted = _threads.submit(attempt)
    outcome = asyncio.wrap_future(submitted)
    try:
        value, error = await asyncio.shield(outcome)
    except asyncio.CancelledError:
        # A thread can't be interrupted. Waiting for it keeps `on_stop` from running while it still works.
        if not submitted.cancel():
            await asyncio.wait([outcome])
        raise
    finally:
        outcome.cancel()
    if error is not None:
        raise error
    return value
