"""A call as the exchange sees it, from `CallRouter.send` until it settles."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal

from ..._wire.envelope import Frame, Headers, Terms
from ..._wire.outcome import Outcome
from ..storage.stored_message import StoredPosition
from .caller_channel import CallerChannel

Stage = Literal["waiting", "direct", "storing", "mailbox", "taken", "settled", "withdrawn"]
"""Where a call is.

waiting: not sent yet. direct: sent on a channel. storing: being written to the mailbox. mailbox: stored there.
taken: a run has taken it from the mailbox. settled: answered or failed. withdrawn: its caller gave up.
"""


@dataclass
class SentMessage:
    """What a caller knows about the mailbox message of one call."""

    position: StoredPosition
    mailbox: str
    stored_at: float
    state: Literal["stored", "missing", "orphaned"] = "stored"
    """missing: the message is gone, and no run has said that it took it. orphaned: the run that said so is gone."""
    missing_since: float = field(init=False)
    """Set whenever the state becomes "missing", and read only in that state."""


class OutgoingCall(ABC):
    number: int
    action: str
    terms: Terms
    deadline: float | None
    body: bytes
    headers: Headers

    # Only `OpenCalls` changes these two. There is a channel exactly in the stages "direct" and "taken".
    stage: Stage = "waiting"
    channel: CallerChannel | None = None
    # The router sets these when it sends the call on a channel: the number of the call's last packet, and the sequence
    # number of the mail that the agent was told to start first.
    packet = 0
    after = 0
    # Only the mailbox sender and watcher change this. A waiting call has it only if it must be stored a second time.
    mailed: SentMessage | None = None

    @property
    def durable(self) -> bool:
        return self.terms.get("durable", False)

    @abstractmethod
    def sent(self, type: str) -> None:
        """It has left for an agent of this type, directly or for its mailbox."""

    @abstractmethod
    def queued(self) -> None:
        """It is stored in the mailbox."""

    @abstractmethod
    def receive(self, frame: Frame) -> None:
        """A frame of its stream has arrived."""

    @abstractmethod
    def settle(self, outcome: Outcome) -> None: ...

    @abstractmethod
    def fail(self, error: Exception) -> None: ...
