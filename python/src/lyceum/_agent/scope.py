"""Tracks which agent and call the running code belongs to, so that its own calls inherit source and deadline."""

from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Call:
    """The call that an action is running for."""

    id: str
    source: str
    """The calling agent's id, or `client:` and a name for its manager."""
    deadline: float | None
    """When the caller gives up, as `time.time()` counts."""


@dataclass
class Scope:
    """`call` and `chain` are cleared when the action or hook ends, since tasks that it created keep the scope."""

    agent: str
    call: Call | None = None
    chain: list[list[str]] | None = None


scope: ContextVar[Scope | None] = ContextVar("lyceum.scope", default=None)


def current_call() -> Call | None:
    """The call that this code is running for, or `None` outside an action."""
    current = scope.get()
    return current.call if current else None
