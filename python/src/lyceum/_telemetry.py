"""The only code that uses OpenTelemetry, and the wording of log records. docs/observability.md lists both."""

import logging
import re
import time
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any, Literal

from opentelemetry import context, metrics, propagate, trace
from opentelemetry.context import Context
from opentelemetry.trace import Link, Span, SpanKind, StatusCode

from ._errors import LyceumError, RemoteError, message_of
from ._wire.envelope import Headers

__all__ = ["AgentLog", "CallTrace", "Context", "active", "agent_span", "extract", "inject", "log", "report", "within"]

_MAX_HEADER_BYTES = 16 * 1024
_SECONDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75]
_SECONDS += [1, 2.5, 5, 7.5, 10, 30, 60, 300]
_STEPS = {
    "start": "Call started",
    "sent": "Call sent",
    "queued": "Call is in the mailbox",
    "success": "Call succeeded",
    "error": "Call failed",
    "cancelled": "Call cancelled",
    "execute_start": "Action started",
    "execute_success": "Action succeeded",
    "execute_error": "Action failed",
    "execute_cancelled": "Action cancelled",
}
_KINDS = {"client": (SpanKind.CLIENT, SpanKind.PRODUCER), "server": (SpanKind.SERVER, SpanKind.CONSUMER)}

try:
    _version = metadata.version("lyceum")
except metadata.PackageNotFoundError:
    _version = ""

log = logging.getLogger("lyceum")
# Both follow an SDK that starts later.
_tracer = trace.get_tracer("lyceum", _version)
_meter = metrics.get_meter("lyceum", _version)


def _duration(name: str, description: str) -> metrics.Histogram:
    return _meter.create_histogram(name, "s", description, explicit_bucket_boundaries_advisory=_SECONDS)


_durations = {
    "client": _duration("rpc.client.call.duration", "Time from making a call until it settles"),
    "server": _duration("rpc.server.call.duration", "Time from a call's arrival until it is answered"),
}
_mailbox_wait = _duration("lyceum.mailbox.wait.duration", "Time that a call lay in a mailbox")
_in_flight = _meter.create_up_down_counter("lyceum.calls.in_flight", "{call}", "Calls not yet settled")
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


def active() -> Context:
    return context.get_current()


def inject(source: Context) -> Headers:
    """A context as headers. What NATS would refuse is left out, since telemetry must not fail a call."""
    given: Headers = {}
    with suppress(Exception):
        propagate.inject(given, source)
    headers: Headers = {}
    room = _MAX_HEADER_BYTES
    for name, value in given.items():
        if len(name) + len(value) <= room and re.fullmatch(r"[\w-]+", name, re.ASCII) and value.isprintable():
            room -= len(name) + len(value)
            headers[name.lower()] = value
    return headers


def extract(headers: Headers) -> Context:
    """The context in headers, and nothing of the one that is active here."""
    with suppress(Exception):
        return propagate.extract(headers, Context())
    return Context()


@contextmanager
def within(inner: Context) -> Iterator[None]:
    token = context.attach(inner)
    try:
        yield
    finally:
        context.detach(token)


def _start_span(name: str, parent: Context, **options: Any) -> tuple[Span, Context]:
    """With no SDK, or a broken one, the parent is passed on, so that the trace is not cut in two."""
    with suppress(Exception):
        span = _tracer.start_span(name, parent, **options)
        if span.get_span_context().is_valid and span is not trace.get_current_span(parent):
            return span, trace.set_span_in_context(span, parent)
    return trace.INVALID_SPAN, parent


def _end_span(span: Span) -> None:
    # The SDK lets a span processor's exception through.
    with suppress(Exception):
        span.end()


def _error_type(error: BaseException) -> str:
    if isinstance(error, LyceumError):
        return error.code
    if not isinstance(error, RemoteError):
        return type(error).__name__
    code = str(error.fields.get("code"))
    return code if error.name == "Error" and re.fullmatch(r"[A-Z][A-Z\d_]{1,63}", code, re.ASCII) else error.name


def _mark_failed(span: Span, error: BaseException, detail: bool) -> None:
    span.set_attribute("error.type", _error_type(error))
    span.set_status(StatusCode.ERROR, message_of(error)[:4096])
    if detail:
        with suppress(Exception):
            span.record_exception(error)


@contextmanager
def agent_span(verb: str, id: str, type: str, origin: Context | None = None, **more: str) -> Iterator[None]:
    """The span of a launch, a start or a stop, linked to the span of `origin`."""
    attributes = {f"lyceum.agent.{key}": value for key, value in {"id": id, "type": type, **more}.items()}
    linked = trace.get_current_span(origin or Context()).get_span_context()
    links = [Link(linked)] if linked.is_valid else []
    span, inner = _start_span(f"{verb} {type}", active(), attributes=attributes, links=links)
    try:
        with within(inner):
            yield
    except Exception as error:
        _mark_failed(span, error, True)
        raise
    finally:
        _end_span(span)


class CallTrace:
    """One side of a call: a span, its steps as log records, and a duration."""

    def __init__(
        self,
        side: Literal["client", "server"],
        parent: Context,
        *,
        id: str,
        target: str,
        type: str,
        action: str,
        source: str,
        one_way: bool,
        writer: str | None,
    ) -> None:
        self.method = f"{type}/{action}"
        self._side = side
        self._type = type
        self._action = action
        self._fields = {"lyceum.call.id": id, **({"lyceum.agent.id": writer} if writer else {})}
        self._started_at = time.perf_counter()
        attributes = {
            "rpc.system.name": "lyceum",
            "rpc.method": self.method,
            "lyceum.agent.id": target,
            "lyceum.agent.type": type,
            "lyceum.call.id": id,
            "lyceum.call.source": source,
        }
        self._span, self.context = _start_span(self.method, parent, kind=_KINDS[side][one_way], attributes=attributes)
        _in_flight.add(1, {"lyceum.call.side": side})
        if side == "client":
            self._step("start")

    @property
    def trace_id(self) -> str | None:
        span = trace.get_current_span(self.context).get_span_context()
        return trace.format_trace_id(span.trace_id) if span.is_valid else None

    def sent(self, type: str) -> None:
        """A handle made from an id alone learns its agent's type only now."""
        if type != self._type:
            self._type, self.method = type, f"{type}/{self._action}"
            self._span.update_name(self.method)
            self._span.set_attributes({"rpc.method": self.method, "lyceum.agent.type": type})
        self._step("sent")

    def queued(self) -> None:
        self._span.set_attribute("lyceum.call.queued", True)
        self._step("queued")

    def mailed(self, stored_at: float) -> None:
        wait = max(0.0, time.time() - stored_at)
        self._span.set_attribute("lyceum.call.mailbox_ms", wait * 1000)
        _mailbox_wait.record(wait, {"lyceum.agent.type": self._type}, self.context)

    def executing(self, waited: bool) -> None:
        if waited:
            self._span.set_attribute("lyceum.call.queue_ms", (time.perf_counter() - self._started_at) * 1000)
        self._step("execute_start")

    def streamed(self, items: int) -> None:
        self._span.set_attribute("lyceum.stream.items", items)

    def handed_over(self) -> None:
        self._span.set_attribute("lyceum.call.handed_over", True)
        self._end()

    def one_way_failed(self, error: BaseException) -> None:
        with within(self.context):
            log.error("A one-way message failed", exc_info=error, extra={**self._fields, "rpc.method": self.method})

    def finish(self, error: BaseException | None, cancelled: bool = False) -> None:
        failure = {} if error is None else {"error.type": _error_type(error)}
        if failure.get("error.type") == "UNKNOWN_ACTION":
            # A caller can make up any number of names, and none may reach a span's name or a metric.
            self._span.update_name(f"{self._type}/_OTHER")
            self._span.set_attributes({"rpc.method": "_OTHER", "rpc.method_original": self.method})
            self.method = "_OTHER"
        state = "success" if error is None else "cancelled" if cancelled else "error"
        self._step(state if self._side == "client" else f"execute_{state}", failure)
        if error is not None:
            _mark_failed(self._span, error, self._side == "server" and not cancelled)
        attributes = {"rpc.system.name": "lyceum", "rpc.method": self.method, **failure}
        _durations[self._side].record(time.perf_counter() - self._started_at, attributes, self.context)
        self._end()

    def _end(self) -> None:
        _end_span(self._span)
        _in_flight.add(-1, {"lyceum.call.side": self._side})

    def _step(self, state: str, more: dict[str, str] | None = None) -> None:
        if log.isEnabledFor(logging.DEBUG):
            fields = {**self._fields, "lyceum.call.state": state, "rpc.method": self.method, **(more or {})}
            with within(self.context):
                log.debug(_STEPS[state], extra=fields)
