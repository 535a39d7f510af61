"""The spans, metrics and log records that calls make."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import cbor2
import pytest
from agents import Worker
from opentelemetry import baggage, context, metrics, trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from world import World, until

from lyceum import LyceumError, RemoteError, action, in_thread, timer


class Sdk:
    """It starts after the package was imported, as an application's may."""

    def __init__(self) -> None:
        self.exporter, self.reader = InMemorySpanExporter(), InMemoryMetricReader()
        provider = TracerProvider()
        provider.add_span_processor(SimpleSpanProcessor(self.exporter))
        trace.set_tracer_provider(provider)
        metrics.set_meter_provider(MeterProvider([self.reader]))

    def spans(self, name: str, kind: str) -> list[ReadableSpan]:
        return [span for span in self.exporter.get_finished_spans() if (span.name, span.kind.name) == (name, kind)]

    def span(self, name: str, kind: str = "INTERNAL") -> Any:
        [span] = self.spans(name, kind)
        return span


@pytest.fixture(scope="module")
def started() -> Sdk:
    return Sdk()


@pytest.fixture
def sdk(started: Sdk) -> Sdk:
    started.exporter.clear()
    return started


async def test_each_firing_of_a_timer_is_a_trace_linked_to_the_launch(world: World, sdk: Sdk) -> None:
    class Ticking(Worker):
        @timer(0.001)
        @in_thread
        def tick(self) -> None:
            self.seen.append(trace.get_current_span().get_span_context())
            assert len(self.seen) < 2

    manager, agent = await world.connect(), Ticking()
    await manager.launch(agent)
    with pytest.raises(AssertionError):
        await manager.wait()
    firings = sdk.spans("timer Ticking/tick", "INTERNAL")
    assert [(each.context, each.parent) for each in firings] == [(seen, None) for seen in agent.seen]
    assert [each.status.is_ok for each in firings] == [True, False]
    assert [each.links[0].context for each in firings] == [sdk.span("launch Ticking").context] * 2


async def test_a_call_is_two_spans_and_nested_calls_join_them(world: World, sdk: Sdk) -> None:
    await (await world.connect()).launch(Worker(), id="w")
    handle = (await world.connect()).handle("w")
    await handle.call("relay", handle, "add", 1)
    await handle.ping()
    spans = [sdk.span(f"Worker/{name}", kind) for name in ("relay", "add") for kind in ("CLIENT", "SERVER")]
    assert [span.parent and span.parent.span_id for span in spans] == [None, *(s.context.span_id for s in spans[:3])]
    assert (
        dict(spans[2].attributes)
        == dict(spans[3].attributes)
        == {
            "rpc.system.name": "lyceum",
            "rpc.method": "Worker/add",
            "lyceum.agent.id": "w",
            "lyceum.agent.type": "Worker",
            "lyceum.call.id": spans[2].attributes["lyceum.call.id"],
            "lyceum.call.source": "w",
        }
    )
    assert (spans[0].instrumentation_scope.name, spans[0].instrumentation_scope.version) == ("lyceum", "0.2.0")
    assert not [span for span in sdk.exporter.get_finished_spans() if "$" in span.name]


async def test_failures_streams_and_mail_show_on_spans(world: World, sdk: Sdk) -> None:
    manager = await world.connect()
    handle = await manager.launch(Worker(), id="w")
    await asyncio.gather(handle.call("fail"), handle.call("made-up"), return_exceptions=True)
    _ = [n async for n in handle.stream("count", 3)]
    for kind in ("CLIENT", "SERVER"):
        failure = sdk.span("Worker/fail", kind)
        assert (failure.attributes["error.type"], failure.status.is_ok) == ("TeapotError", False)
        assert [event.name for event in failure.events] == (["exception"] if kind == "SERVER" else [])
        assert sdk.span("Worker/_OTHER", kind).attributes["rpc.method_original"] == "Worker/made-up"
        assert sdk.span("Worker/count", kind).attributes["lyceum.stream.items"] == 3
    await handle.shutdown()
    await manager.wait()
    launch, start, stop = (sdk.span(f"{verb} Worker") for verb in ("launch", "start", "stop"))
    assert start.parent.span_id == stop.links[0].context.span_id == launch.context.span_id
    assert stop.attributes["lyceum.agent.stop_reason"] == "shutdown"
    await handle.send("add", 1)
    await manager.launch(Worker(), id="w")
    await until(lambda: sdk.spans("Worker/add", "CONSUMER"))
    producer, consumer = sdk.span("Worker/add", "PRODUCER"), sdk.span("Worker/add", "CONSUMER")
    assert consumer.parent.span_id == producer.context.span_id
    assert producer.attributes["lyceum.call.queued"] is True
    assert consumer.attributes["lyceum.call.mailbox_ms"] > 0


async def test_baggage_reaches_the_action(world: World, sdk: Sdk) -> None:
    class Porter(Worker):
        @action
        def tenant(self) -> object:
            return baggage.get_baggage("tenant")

    handle = await (await world.connect()).launch(Porter())
    token = context.attach(baggage.set_baggage("tenant", "é 1"))
    assert await handle.call("tenant") == "é 1"
    context.detach(token)
    assert await handle.call("tenant") is None


async def test_metrics_name_no_id_and_no_unknown_action(world: World, sdk: Sdk) -> None:
    handle = await (await world.connect()).launch(Worker())
    await handle.call("add", 1)
    with suppress(LyceumError):
        await handle.call("made-up")
    data: Any = sdk.reader.get_metrics_data()
    points = {metric.name: metric.data.data_points for metric in data.resource_metrics[0].scope_metrics[0].metrics}
    for side in ("client", "server"):
        attributes = [point.attributes for point in points[f"rpc.{side}.call.duration"]]
        assert {"rpc.system.name": "lyceum", "rpc.method": "Worker/add"} in attributes
        assert {"rpc.system.name": "lyceum", "rpc.method": "_OTHER", "error.type": "UNKNOWN_ACTION"} in attributes
    assert [point.value for point in points["lyceum.calls.in_flight"]] == [0, 0]


async def test_log_records_have_their_steps_agent_and_span(
    world: World, sdk: Sdk, caplog: pytest.LogCaptureFixture
) -> None:
    def note_span(record: logging.LogRecord) -> bool:
        vars(record)["span"] = trace.get_current_span().get_span_context().span_id
        return True

    handle = await (await world.connect()).launch(Worker(), id="w")
    caplog.handler.addFilter(note_span)
    with caplog.at_level(logging.DEBUG):
        await handle.call("caller")
    caplog.handler.removeFilter(note_span)
    client, server = (sdk.span("Worker/caller", kind).context.span_id for kind in ("CLIENT", "SERVER"))
    records = [vars(record) for record in caplog.records if record.name in ("lyceum", "agents")]
    assert [
        (each.get("lyceum.call.state", each.get("n")), each.get("lyceum.agent.id"), each["span"]) for each in records
    ] == [
        ("start", None, client),
        ("sent", None, client),
        ("execute_start", "w", server),
        (1, "w", server),
        ("execute_success", "w", server),
        ("success", None, client),
    ]


async def test_a_failed_one_way_message_is_logged(world: World, caplog: pytest.LogCaptureFixture) -> None:
    handle = await (await world.connect()).launch(Worker())
    await handle.send("fail")
    with pytest.raises(RemoteError):
        await handle.call("fail")
    assert [(record.levelname, record.message) for record in caplog.records] == [("ERROR", "A one-way message failed")]


async def test_leaving_a_stream_is_no_error_on_either_side_or_further_on(world: World, sdk: Sdk) -> None:
    class Feed(Worker):
        @action
        async def endless(self) -> AsyncIterator[int]:
            yield 1
            await asyncio.Event().wait()

        @action
        async def relayed(self, other: Any) -> AsyncIterator[int]:
            async for item in other.stream("endless"):
                yield item

    handle = await (await world.connect()).launch(Feed())
    async for _ in handle.stream("relayed", handle):
        break
    names = [(f"Feed/{name}", kind) for name in ("relayed", "endless") for kind in ("CLIENT", "SERVER")]
    await until(lambda: all(sdk.spans(*name) for name in names))
    assert [sdk.span(*name).status.is_unset for name in names] == [True] * 4


@pytest.mark.parametrize(("signal", "events", "records"), [("", 1, 0), ("logs/dup", 1, 1), ("logs", 0, 1)])
async def test_the_opt_in_variable_chooses_where_an_exception_goes(
    world: World,
    sdk: Sdk,
    caplog: pytest.LogCaptureFixture,
    monkeypatch: pytest.MonkeyPatch,
    signal: str,
    events: int,
    records: int,
) -> None:
    monkeypatch.setenv("OTEL_SEMCONV_EXCEPTION_SIGNAL_OPT_IN", signal)
    handle = await (await world.connect()).launch(Worker())
    with pytest.raises(RemoteError):
        await handle.call("fail")
    assert len(sdk.span("Worker/fail", "SERVER").events) == events
    logged = [(each.levelname, vars(each)["otel.event.name"], bool(each.exc_info)) for each in caplog.records]
    assert logged == [("ERROR", "rpc.server.call.exception", True)] * records


async def test_an_action_that_lets_an_unknown_call_fail_keeps_its_name(world: World, sdk: Sdk) -> None:
    handle = await (await world.connect()).launch(Worker())
    with pytest.raises(RemoteError):
        await handle.call("relay", handle, "made-up")
    assert sdk.span("Worker/relay", "SERVER").attributes["rpc.method"] == "Worker/relay"


async def test_a_one_way_message_follows_the_messaging_conventions_and_agents_are_counted(
    world: World, sdk: Sdk
) -> None:
    class Inbox(Worker):
        pass

    def values(name: str, key: str) -> list[int]:
        data: Any = sdk.reader.get_metrics_data()
        [metric] = [each for each in data.resource_metrics[0].scope_metrics[0].metrics if each.name == name]
        return [point.value for point in metric.data.data_points if point.attributes[key] == "Inbox"]

    manager = await world.connect()
    handle = await manager.launch(Inbox(), id="i")
    await handle.send("add", 1)
    await until(lambda: sdk.spans("Inbox/add", "CONSUMER"))
    producer, consumer = sdk.span("Inbox/add", "PRODUCER"), sdk.span("Inbox/add", "CONSUMER")
    for span, operation in ((producer, "send"), (consumer, "process")):
        keys = ("system", "operation.name", "destination.name", "destination.template")
        assert [span.attributes[f"messaging.{key}"] for key in keys] == ["lyceum", operation, "i", "Inbox"]
    assert consumer.links[0].context.span_id == producer.context.span_id
    assert values("messaging.client.consumed.messages", "messaging.destination.template") == [1]
    assert values("lyceum.mailbox.depth", "lyceum.agent.type") == [0]
    assert values("lyceum.agents.live", "lyceum.agent.type") == [1]
    await manager.close()
    assert values("lyceum.agents.live", "lyceum.agent.type") == [0]


async def test_a_schedule_keeps_its_span_for_its_firings_to_link_to_but_no_baggage(world: World, sdk: Sdk) -> None:
    handle = (await world.connect()).get("Notes", "key")
    token = context.attach(baggage.set_baggage("user", "42"))
    await handle.schedule("add", 1, at=datetime(2100, 1, 1, tzinfo=UTC), id="later")
    context.detach(token)
    span = sdk.span("schedule Notes/add")
    keys = ("agent.id", "schedule.id", "schedule.due")
    assert [span.attributes[f"lyceum.{key}"] for key in keys] == ["Notes/key", "later", "2100-01-01T00:00:00.000Z"]
    key = f"{world.root}.registry.schedule.Notes%2Fkey.later"
    stored = await (await world.nats()).jetstream().get_last_msg(f"LYCEUM_{world.namespace}_REGISTRY", key)
    [(name, value)] = cbor2.loads(stored.data or b"")["trace"].items()
    assert (name, value.split("-")[2]) == ("traceparent", trace.format_span_id(span.context.span_id))
