"""Academy on its hybrid exchange: direct TCP between the two processes, and Redis for the mailboxes.

Usage: roles.py ROLE OPTIONS. It takes the commands that harness/worker-main.js takes, in the same way.
"""

import asyncio
import json
import os
import sys
import time
import traceback

from academy.agent import Agent, action
from academy.exchange import HybridExchangeFactory
from academy.handle import Handle
from academy.identifier import AgentId
from academy.manager import Manager

IN_FLIGHT = 64


class Adder(Agent):
    @action
    async def add(self, a: int, b: int) -> int:
        return a + b


async def drive(adder: Handle[Adder], ms: float) -> dict[str, float]:
    started = 0
    begin = time.perf_counter()

    async def lane() -> None:
        nonlocal started
        while time.perf_counter() - begin < ms / 1000:
            n = started
            started += 1
            if (got := await adder.add(n, 1)) != n + 1:
                raise ValueError(f"Wrong result: expected {n + 1}, but got {got}.")

    await asyncio.gather(*(lane() for _ in range(IN_FLIGHT)))
    return {"count": started, "ms": (time.perf_counter() - begin) * 1000}


async def main(role: str, options: dict) -> None:
    # Left to itself it would listen on the host's own address, and look for free ports on every interface.
    factory = HybridExchangeFactory("127.0.0.1", options["port"], interface="lo", ports=options["ports"][role])
    answers = os.fdopen(3, "w", buffering=1)
    async with await Manager.from_exchange_factory(factory) as manager:
        adder = await manager.launch(Adder) if role == "agent" else None
        while line := await asyncio.to_thread(sys.stdin.readline):
            request = json.loads(line)
            answer = {"id": request["id"]}
            try:
                match request["command"]:
                    case "ready" | "flush":
                        pass
                    case "cpu":
                        answer["value"] = time.process_time() * 1e6
                    case "address":
                        answer["value"] = str(adder.agent_id.uid)
                    case "meet":
                        adder = Handle(AgentId(uid=request["argument"]))
                        await adder.ping()
                    case "calls":
                        answer["value"] = await drive(adder, request["argument"]["ms"])
                    case unknown:
                        raise ValueError(f"There is no command {unknown}.")
            except Exception:
                answer["error"] = traceback.format_exc()
            print(json.dumps(answer), file=answers)
        # As in the other workers: the servers are thrown away, so there is nothing to shut down cleanly.
        os._exit(0)


asyncio.run(main(sys.argv[1], json.loads(sys.argv[2])))
