"""Reads what the server adds to a NATS message: its "no responders" reply, and its own headers."""

from collections.abc import Mapping

from nats.aio.msg import Msg

from ..._wire.envelope import Headers


def is_bounce(message: Msg) -> bool:
    """Whether this is a bounce: the server's "no responders" reply to a message that had no subscriber."""
    return not message.data and (message.headers or {}).get("Status") == "503"


def headers_of(given: Mapping[str, str] | None) -> Headers:
    """A message's headers by their lower-case names, without the server's own."""
    lowered = {name.lower(): value for name, value in (given or {}).items()}
    return {name: value for name, value in lowered.items() if not name.startswith(("nats-", "lyceum-"))}
