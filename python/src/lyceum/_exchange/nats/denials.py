"""Finds out from the server's errors which subjects it has denied, for lack of a permission or of subscriptions."""

import logging
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from nats.errors import Error as NatsError

from ..._errors import LyceumError
from ..._telemetry import log, report
from .client import is_subscription_limit

# For this long after the server has refused a subscription, the connection is taken to be still at its limit.
_AT_LIMIT_FOR = 1
_AT_LIMIT = (
    "A connection has reached the NATS server's limit of subscriptions (max_subscriptions), and can't subscribe. Each "
    "agent takes one, and one more for each of its callers. Raise the limit, or spread the agents over more managers."
)


class Denials:
    def __init__(self) -> None:
        # The subjects whose subscriptions the server may still refuse for its limit. Its error does not name them.
        self._unconfirmed: list[str] = []
        self._at_limit_until = 0.0

    def check_room_to_subscribe(self) -> None:
        """Raises if the server has just refused a subscription for its limit."""
        if time.monotonic() < self._at_limit_until:
            raise LyceumError("UNAVAILABLE", _AT_LIMIT)

    def subscribed(self, subject: str) -> None:
        self._unconfirmed.append(subject.lower())

    async def confirm(self, subject: str, flush: Callable[[], Awaitable[None]]) -> None:
        """The server answers a flush only after it has refused the earlier subscriptions."""
        with suppress(NatsError, OSError):
            await flush()
        self._unconfirmed.remove(subject.lower())

    def read(self, error: Exception) -> list[tuple[str, str]]:
        """The subjects that an error of the client denies, in lower case, each with a message for the user."""
        if is_subscription_limit(error):
            self._at_limit_until = time.monotonic() + _AT_LIMIT_FOR
            report(logging.WARNING, "The NATS server reported an error", None, _AT_LIMIT)
            return [(subject, _AT_LIMIT) for subject in self._unconfirmed]
        denial = re.search(r'permissions violation for (\w+) to "([^"]*)"', str(error).lower())
        if not denial:
            log.debug("The NATS client reports: %r", error)
            return []
        operation, subject = "publish" if denial[1] == "publish" else "subscribe", denial[2]
        fix = "Grant it, or connect as another user"
        return [(subject, f"The NATS server denied permission to {operation} to {subject}. {fix}.")]
