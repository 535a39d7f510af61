"""Keeps a namespace in one JetStream domain.

Leaf nodes carry its subjects across domains, but each domain has streams of its own. With a registry in two of them,
one id could have an owner in each.
"""

from contextlib import suppress

from ..._errors import LyceumError, quote
from ..._wire.json_values import read_json_object
from ..nats.jetstream import STREAM_NOT_FOUND, JetStream
from ..storage.stream_store import StreamStore

_ANSWER_WAIT = 0.25


async def check_before_creating(jetstream: JetStream, registry: StreamStore) -> None:
    """Raises if the registry does not exist here, and yet some stream takes its writes."""

    async def exists() -> bool:
        return (await jetstream.api(f"STREAM.INFO.{registry.name}", {}, STREAM_NOT_FOUND)).code is None

    if await exists():
        return
    answer = None
    with suppress(LyceumError):
        subject = f"{registry.root}.domain"
        answer = await jetstream.transport.request(subject, b'{"v":1}', _ANSWER_WAIT, {"Nats-TTL": "1s"})
    # Another host may have made the stream just now.
    if answer is None or isinstance(answer, str) or await exists():
        return
    domain = read_json_object(answer.data).get("domain")
    where = f"the JetStream domain {quote(str(domain))}" if domain else "the JetStream of another server or domain"
    problem = f"The stream {registry.name} is in {where}, which a leaf node joins to this one"
    fix = "Connect with that `domain`, or use another namespace"
    raise LyceumError("UNAVAILABLE", f"{problem}. A second one would give an id two owners. {fix}.")
