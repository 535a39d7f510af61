"""Lets `sys.exit()` in an agent's code end the program only once the agents of its event loop have stopped in order.

Left alone, `SystemExit` leaves the event loop at once, and `asyncio.run` then cancels every task, the stops included.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import Context
from weakref import WeakKeyDictionary

Closer = Callable[[], Awaitable[None]]

# How to close each open manager that has launched an agent, and the event loop that it runs in.
_hosts: dict[Closer, asyncio.AbstractEventLoop] = {}
_exits: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Task[None]] = WeakKeyDictionary()


def add_host(close: Closer) -> None:
    _hosts[close] = asyncio.get_running_loop()


def remove_host(close: Closer) -> None:
    _hosts.pop(close, None)


def exit_once_stopped(request: SystemExit) -> None:
    """Only the first request counts."""
    loop = asyncio.get_running_loop()

    async def close_hosts() -> None:
        await asyncio.gather(*(close() for close, its in list(_hosts.items()) if its is loop), return_exceptions=True)

    def leave(closing: asyncio.Task[None]) -> None:
        del _exits[loop]
        if not closing.cancelled():
            raise request

    if loop not in _exits:
        _exits[loop] = loop.create_task(close_hosts(), context=Context())
        _exits[loop].add_done_callback(leave)


async def yield_to_exit() -> None:
    """Waits while an exit is under way, so that the program does not end first, with another exit code."""
    if closing := _exits.get(asyncio.get_running_loop()):
        await asyncio.wait([closing])
