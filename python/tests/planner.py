"""An agent with annotated actions, which TypeScript calls in test/interop. As a program it serves one."""

import asyncio
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from typing import Literal

import numpy as np
import pydantic
from numpy.typing import NDArray

import lyceum


@dataclass
class Stay:
    city: str
    until: date
    rooms: int | None


class Guest(pydantic.BaseModel):
    name: str
    age: int = pydantic.Field(ge=18)


class Planner(lyceum.Agent):
    @lyceum.action
    def book(
        self, city: str, start: date, rooms: int | None = 1, nights: int = 2, *, board: Literal["none", "full"] = "none"
    ) -> Stay:
        """Books a stay.

        Args:
            city: Where to go.
        """
        return Stay(f"{city}, board {board}", start + timedelta(nights), rooms)

    @lyceum.action
    def charge(self, guest: Guest) -> Decimal:
        return Decimal("1.10") * guest.age

    @lyceum.action
    def square(self, values: NDArray[np.float32]) -> list[NDArray[np.float32]]:
        return [values * values, np.outer(values, values)]


async def serve() -> None:
    async with await lyceum.connect() as manager:
        await manager.launch(Planner(), id="planner")
        print("serving", flush=True)
        await manager.wait()


if __name__ == "__main__":
    asyncio.run(serve())
