"""Matches the replies on a connection's inbox to the requests that wait for them."""

import asyncio
from collections.abc import Callable
from itertools import count
from typing import Literal

from nats.aio.msg import Msg

from ..._errors import LyceumError
from .connection_state import TransportWatcher
from .messages import is_bounce
from .subjects import random_name

NoAnswer = Literal["absent", "silent"]
"""Why a request has no answer: nobody is subscribed, or nobody answered in time."""


class OpenRequests(TransportWatcher):
    def __init__(self, inbox_prefix: str) -> None:
        self.inbox = f"{inbox_prefix}.{random_name()}"
        self._numbers = count()
        # The unanswered requests by reply subject, each with the subject that it was sent to.
        self._open: dict[str, tuple[str, asyncio.Future[Msg | NoAnswer]]] = {}

    async def ask(self, subject: str, wait: float, send: Callable[[str], object]) -> Msg | NoAnswer:
        """`send` publishes the request to `subject`, with the reply subject that it is given."""
        reply = f"{self.inbox}.{next(self._numbers)}"
        answer: asyncio.Future[Msg | NoAnswer] = asyncio.Future()
        self._open[reply] = subject, answer
        send(reply)
        try:
            async with asyncio.timeout(wait):
                return await answer
        except TimeoutError:
            return "silent"
        finally:
            del self._open[reply]

    def answered(self, message: Msg) -> None:
        _, answer = self._open.get(message.subject, ("", None))
        if answer and not answer.done():
            answer.set_result("absent" if is_bounce(message) else message)

    def disconnected(self) -> None:
        for _, answer in self._open.values():
            if not answer.done():
                answer.set_result("silent")

    def failed(self, error: LyceumError) -> None:
        self.disconnected()

    def denied(self, subject: str, error: LyceumError) -> None:
        for asked, answer in self._open.values():
            if asked.lower() == subject and not answer.done():
                answer.set_exception(LyceumError(error.code, error.message))
