"""The limits on sizes, counts and waiting times: the fixed ones, and those that users can change."""

from dataclasses import dataclass, fields

from .option_checks import check_number

# How deeply a value may be nested.
MAX_DEPTH = 500
# How many of the calls that wait for a call it lists, in order to detect a deadlock.
MAX_CHAIN = 64
# Room for the encoding around a value, so that bytes of exactly `max_value_bytes` travel.
ENCODING_SLACK = 1024


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The bounds that `connect` can change. Times are in seconds."""

    max_value_bytes: int = 256 * 1024 * 1024
    """The encoded size of one call's arguments, one result or one stream item."""
    max_pending: int = 200_000
    """The calls that one manager may have unanswered at one agent."""
    reconnect_grace: float = 4
    """How long the other side of a call may be off the server before it counts as lost."""
    outage_grace: float = 60
    """How long calls wait for a server that is away, before they fail with `UNAVAILABLE`."""
    host_lease: float = 30
    """How long a host may be frozen or cut off before its agents count as lost, and their ids can be taken."""
    max_block: float = 300
    """How long a host's event loop may be blocked before its lease is no longer renewed."""

    def __post_init__(self) -> None:
        for field in fields(self):
            check_number(f"limits.{field.name}", getattr(self, field.name), 0.001)
