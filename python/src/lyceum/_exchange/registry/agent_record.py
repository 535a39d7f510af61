"""What the registry stores about one agent. The keys are part of the stored format."""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict

from ..nats.subjects import token


class AgentProfile(TypedDict):
    """What an agent's class says about it."""

    type: str
    lineage: list[str]
    """Its own type, then those of its base classes."""
    capabilities: list[str]


class Owner(TypedDict):
    """The run that holds an id. `peer` is the address of its manager."""

    peer: str
    run: str
    host: str
    pid: int


class AgentRecord(AgentProfile):
    v: int
    id: str
    status: Literal["online", "offline", "terminated"]
    since: int
    mailbox: str
    """The name of its mailbox. It lasts across runs, and a launch after a termination gets a new one."""
    owner: NotRequired[Owner]
    ephemeral: NotRequired[bool]
    """Whether its id was generated, so that nobody will launch it again."""
    language: NotRequired[str]
    """It is "python" if the last run was in Python, which takes no named, durable or scheduled calls."""
    ending: NotRequired[Mapping[str, Any]]
    missingSince: NotRequired[int]


class AgentQuery(TypedDict, total=False):
    type: str
    subclasses: bool
    capabilities: list[str]


def mailbox_key(id: str, mailbox: str) -> str:
    return f"box.{token(id)}.{mailbox}"


def run_of(record: AgentRecord | None) -> str | None:
    return record["owner"]["run"] if record and "owner" in record else None


def ending_of(record: AgentRecord | None) -> Mapping[str, Any]:
    return (record.get("ending") if record else None) or {}
