"""A call that has reached its agent, whether on a channel, from the mailbox or as JSON."""

import time
from collections.abc import Callable
from typing import Protocol

from ..._errors import CancelCode, LyceumError
from ..._wire.envelope import Headers, Kind
from ..._wire.mailbox_message import MailboxMessage
from ..._wire.outcome import Outcome


class Replier(Protocol):
    """The way back to a caller."""

    def send(self, kind: Kind, call: int, *details: object, body: bytes = b"") -> None: ...

    def forget(self, call: "IncomingCall") -> None:
        """Nothing more will be sent for this call."""


class CallObserver(Protocol):
    """Hears what the caller says about a call after sending it."""

    def cancel(self, code: CancelCode) -> None: ...

    def credit(self, items: int, size: int) -> None: ...


class CallReceiver(Protocol):
    """What the exchange passes arriving calls to: the run of an agent."""

    def call(self, call: "IncomingCall") -> None: ...

    def mail(self, sequence: int) -> None:
        """There is mail up to this sequence number."""

    def barrier(self, cleared: Callable[[], None]) -> None:
        """Calls back when every call so far has started."""

    def evicted(self, error: LyceumError) -> None:
        """The agent can't go on: another run owns its id, or the connection is closed."""


class IncomingCall:
    def __init__(self, message: MailboxMessage, headers: Headers, mailed_at: float | None = None) -> None:
        self.sender, self.number, self.action, self.terms, self.body = message
        self.headers = headers
        # When it was stored, if it came from the mailbox.
        self.mailed_at = mailed_at
        peer = self.sender.split(".")[1]
        # The same for every copy of one call.
        self.name = f"{peer}-{self.number}"
        self.id = self.terms.get("id", self.name)
        self.source = self.terms.get("source", f"client:{peer}")
        self.one_way = self.terms.get("oneWay", False)
        self.deadline = self.terms["deadline"] / 1000 if "deadline" in self.terms else None
        if "timeout" in self.terms:
            self.deadline = time.time() + self.terms["timeout"] / 1000
        # The way back to the caller. None once the call is answered, or if nobody waits for it.
        self.replier: Replier | None = None
        self.observer: CallObserver | None = None
        self.streaming = False
        # Remembers a cancel that comes before there is an observer, while the mailbox message is being deleted.
        self.withdrawn = False

    def send(self, kind: Kind, *details: object, body: bytes = b"") -> None:
        if self.replier:
            self.replier.send(kind, self.number, *details, body=body)

    def answer(self, outcome: Outcome) -> None:
        """Sends the call's last frame. Any later one goes nowhere."""
        self.send(outcome.kind, body=outcome.body)
        self.detach()

    def cancel(self, code: CancelCode) -> None:
        self.withdrawn = True
        if self.observer:
            self.observer.cancel(code)

    def detach(self) -> None:
        if self.replier:
            self.replier.forget(self)
        self.replier = None
