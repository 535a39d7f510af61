"""The library's logger, and that of an agent."""

import logging
import time
from collections.abc import MutableMapping
from typing import Any

log = logging.getLogger("lyceum")
_reported_at: dict[str, float] = {}


def report(level: int, message: str, agent: str | None, reason: object) -> None:
    """A warning can recur with every message, so it comes once a second and is a debug record in between."""
    if level == logging.WARNING:
        now = time.monotonic()
        if now - _reported_at.get(message, now - 1) < 1:
            level = logging.DEBUG
        else:
            _reported_at[message] = now
    about = {"lyceum.agent.id": agent} if agent else {}
    log.log(level, "%s: %s", message, reason, extra={**about, "reason": str(reason)})


class AgentLog(logging.LoggerAdapter[logging.Logger]):
    """Adds an agent's id and type to a record's own extras."""

    def __init__(self, logger: logging.Logger, id: str, type: str) -> None:
        super().__init__(logger, {"lyceum.agent.id": id, "lyceum.agent.type": type})

    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[Any, MutableMapping[str, Any]]:
        return msg, {**kwargs, "extra": {**(self.extra or {}), **(kwargs.get("extra") or {})}}
