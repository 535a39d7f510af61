"""Agents that tests share, the TypeScript ones in test/interop too. As a program it serves a Worker."""

import asyncio
import os
import signal
import sys
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import Any

import lyceum
from lyceum import Agent, Handle, StopReason, action


class TeapotError(Exception):
    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.status = 418
        self.retry = lambda: None


class Counter(Agent):
    """Adds numbers"""

    capabilities = ("count",)

    def __init__(self) -> None:
        self.total = 0

    @action
    def add(self, n: int) -> int:
        """Adds a number"""
        self.total += n
        return self.total

    def secret(self) -> str:
        return "not an action"


class Worker(Counter):
    capabilities = ("work",)

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[Any] = []
        self.stopped: list[str] = []
        self.produced = 0
        self.gates: defaultdict[str, asyncio.Event] = defaultdict(asyncio.Event)

    async def on_stop(self, reason: StopReason) -> None:
        self.stopped.append(reason)

    @action
    async def echo(self, value: Any) -> Any:
        return value

    @action
    def note(self, value: object) -> int:
        self.seen.append(value)
        return len(self.seen)

    @action
    def notes(self) -> list[Any]:
        return self.seen

    @action
    def stops(self) -> list[str]:
        return self.stopped

    @action(name="make-function")
    def make_function(self) -> object:
        return {"list": [print]}

    @action
    async def relay(self, handle: Handle, name: str, *args: object) -> Any:
        return await handle.call(name, *args)

    @action
    def me(self) -> Handle:
        return self.manager.handle(self.id)

    @action
    def caller(self) -> lyceum.Call | None:
        self.log.info("asked", extra={"n": 1})
        return lyceum.current_call()

    @action
    def fail(self) -> None:
        raise TeapotError("it broke") from KeyError("the root")

    @action
    async def gate(self, name: str) -> str:
        """Runs until `open` is called with the same name, and notes if it is cancelled."""
        self.seen.append(name)
        try:
            await self.gates[name].wait()
        except asyncio.CancelledError:
            self.stopped.append(name)
            raise
        return name

    @action
    def open(self, name: str) -> None:
        self.gates[name].set()

    @action
    def block(self, seconds: float) -> str:
        time.sleep(seconds)
        return "awake"

    @action
    def die(self) -> None:
        os.kill(os.getpid(), signal.SIGKILL)

    @action
    async def count(self, up_to: int = sys.maxsize, fail_at: int = -1) -> AsyncIterator[int]:
        try:
            for n in range(up_to):
                if n == fail_at:
                    raise ValueError(f"failed at {n}")
                self.produced += 1
                yield n
        finally:
            self.stopped.append("count")

    @action
    async def repeat(self, value: object) -> AsyncIterator[object]:
        while True:
            yield value


class Slow(Worker):
    """Starts when its gate "start" opens."""

    async def on_start(self) -> None:
        await self.gate("start")
        self.seen.clear()


async def serve(id: str) -> None:
    async with await lyceum.connect() as manager:
        await manager.launch(Worker(), id=id)
        print("serving", flush=True)
        await manager.wait()


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1]))
