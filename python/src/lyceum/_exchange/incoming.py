"""A call that has reached its agent, by whichever way."""

import time
from typing import Protocol

from .._errors import ErrorCode
from .._wire.envelope import Headers, Kind, Letter
from .._wire.outcome import Outcome


class Replier(Protocol):
    """The way back to a caller."""

    def send(self, kind: Kind, call: int, *details: object, body: bytes = b"") -> None: ...

    def forget(self, call: "Incoming") -> None:
        """Nothing more will be sent for this call."""


class Listener(Protocol):
    """Hears what the caller says about a call after sending it."""

    def cancel(self, code: ErrorCode) -> None: ...

    def credit(self, items: int, size: int) -> None: ...


class Incoming:
    def __init__(self, letter: Letter, headers: Headers, mailed_at: float | None = None) -> None:
        self.sender, self.number, self.action, self.terms, self.body = letter
        self.headers = headers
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
        self.replier: Replier | None = None
        self.listener: Listener | None = None
        self.streaming = False
        # Cancelled before it had a listener: while its letter was being deleted.
        self.withdrawn = False

    def send(self, kind: Kind, *details: object, body: bytes = b"") -> None:
        if self.replier:
            self.replier.send(kind, self.number, *details, body=body)

    def answer(self, outcome: Outcome) -> None:
        """Sends the call's last frame. Any later one goes nowhere."""
        self.send(outcome.kind, body=outcome.body)
        self.detach()

    def cancel(self, code: ErrorCode) -> None:
        self.withdrawn = True
        if self.listener:
            self.listener.cancel(code)

    def detach(self) -> None:
        if self.replier:
            self.replier.forget(self)
        self.replier = None
