"""A call as the exchange sees it, from `Link.send` until it settles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from .._wire.envelope import Frame, Headers, Terms
from .._wire.outcome import Outcome
from .store import Placed

if TYPE_CHECKING:
    from .line import Line

Stage = Literal["waiting", "direct", "posting", "mailbox", "taken", "settled", "withdrawn"]


@dataclass
class Posted:
    """A call's letter in a mailbox."""

    placed: Placed
    mailbox: str
    since: float
    gone_since: float | None = None
    """When the letter was first found gone with no word from whoever took it."""
    orphaned: bool = False
    """The run that said it took the letter is gone."""


class Outgoing(ABC):
    number: int
    action: str
    terms: Terms
    deadline: float | None
    body: bytes
    headers: Headers

    # Where it is. Only its link changes these.
    stage: Stage = "waiting"
    line: Line | None = None
    packet = 0
    after = 0
    posted: Posted | None = None

    @abstractmethod
    def sent(self, type: str) -> None:
        """It has left for an agent of this type, directly or for its mailbox."""

    @abstractmethod
    def queued(self) -> None: ...

    @abstractmethod
    def receive(self, frame: Frame) -> None:
        """A frame of its stream."""

    @abstractmethod
    def settle(self, outcome: Outcome) -> None: ...

    @abstractmethod
    def fail(self, error: Exception) -> None: ...
