"""The library's instruments. They follow an SDK that starts later."""

from collections import Counter
from collections.abc import Callable, Iterator, Sized

from opentelemetry import metrics
from opentelemetry.metrics import CallbackOptions, Observation

from .spans import VERSION

_SECONDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75]
_SECONDS += [1, 2.5, 5, 7.5, 10, 30, 60, 300]

_meter = metrics.get_meter("lyceum", VERSION)


def _duration(name: str, description: str) -> metrics.Histogram:
    return _meter.create_histogram(name, "s", description, explicit_bucket_boundaries_advisory=_SECONDS)


durations = {
    "client": _duration("rpc.client.call.duration", "Time from making a call until it settles"),
    "server": _duration("rpc.server.call.duration", "Time from a call's arrival until it is answered"),
}
mailbox_wait = _duration("lyceum.mailbox.wait.duration", "Time that a call lay in a mailbox")
in_flight = _meter.create_up_down_counter("lyceum.calls.in_flight", "{call}", "Calls not yet settled")
message_counts = {
    "client": _meter.create_counter(
        "messaging.client.sent.messages", "{message}", "One-way messages that callers tried to send"
    ),
    "server": _meter.create_counter(
        "messaging.client.consumed.messages", "{message}", "One-way messages that reached an agent"
    ),
}
message_durations = {
    "client": _duration("messaging.client.operation.duration", "Time until a one-way message is accepted"),
    "server": _duration("messaging.process.duration", "Time from a one-way message's arrival until it is processed"),
}

# For each agent that runs here, its type and the calls that wait in its memory.
_live: dict[object, tuple[str, Sized]] = {}
# Every type that has run here. One whose agents are gone is reported as zero.
_types: set[str] = set()


def add_live_agent(agent: object, type: str, queued: Sized) -> None:
    _live[agent] = (type, queued)
    _types.add(type)


def remove_live_agent(agent: object) -> None:
    _live.pop(agent, None)


def _sum_by_type(
    count: Callable[[Sized], int], more: dict[str, str]
) -> Callable[[CallbackOptions], Iterator[Observation]]:
    def observe(_: CallbackOptions) -> Iterator[Observation]:
        sums = Counter[str]()
        # The SDK collects on a thread of its own, so these are copies.
        for type, queued in _live.copy().values():
            sums[type] += count(queued)
        for type in _types.copy():
            yield Observation(sums[type], {"lyceum.agent.type": type, **more})

    return observe


_meter.create_observable_gauge("lyceum.agents.live", [_sum_by_type(lambda _: 1, {})], "{agent}", "Agents that run here")
_meter.create_observable_gauge(
    "lyceum.mailbox.depth",
    [_sum_by_type(len, {"lyceum.mailbox.place": "memory"})],
    "{call}",
    "Calls that wait to start",
)
