"""The trace context in headers, spans, and how a failure is recorded."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

from opentelemetry import context, propagate, trace
from opentelemetry.context import Context
from opentelemetry.trace import Link, Span, StatusCode

from .._errors import LyceumError, RemoteError, message_of
from .._wire.envelope import Headers
from .logs import log

_MAX_HEADER_BYTES = 16 * 1024

try:
    VERSION = metadata.version("lyceum")
except metadata.PackageNotFoundError:
    VERSION = ""

# It follows an SDK that starts later.
_tracer = trace.get_tracer("lyceum", VERSION)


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


def start_span(name: str, parent: Context, **options: Any) -> tuple[Span, Context]:
    """With no SDK, or a broken one, the parent is passed on, so that the trace is not cut in two."""
    with suppress(Exception):
        span = _tracer.start_span(name, parent, **options)
        if span.get_span_context().is_valid and span is not trace.get_current_span(parent):
            return span, trace.set_span_in_context(span, parent)
    return trace.INVALID_SPAN, parent


def end_span(span: Span) -> None:
    # The SDK lets a span processor's exception through.
    with suppress(Exception):
        span.end()


def error_type(error: BaseException) -> str:
    if isinstance(error, LyceumError):
        return error.code
    if not isinstance(error, RemoteError):
        return type(error).__name__
    code = str(error.fields.get("code"))
    is_code = error.name == "Error" and re.fullmatch(r"[A-Z][A-Z\d_]{1,63}", code, re.ASCII)
    return code if is_code else error._class_name or error.name


def _exception_signals() -> set[str]:
    """What the conventions' variable asks for: `logs` in place of span events, or `logs/dup` beside them."""
    words = os.environ.get("OTEL_SEMCONV_EXCEPTION_SIGNAL_OPT_IN", "").split(",")
    return {word.strip().lower() for word in words} & {"logs", "logs/dup"}


def log_exception(event: str, level: int, message: str, error: BaseException, fields: Mapping[str, str]) -> None:
    """Writes an exception as a log record, which sampling does not drop, if the variable asks for that."""
    if _exception_signals():
        extra = {"otel.event.name": event, **fields, "error.type": error_type(error)}
        log.log(level, message, exc_info=error, extra=extra)


def mark_failed(span: Span, error: BaseException, detail: bool) -> None:
    span.set_attribute("error.type", error_type(error))
    span.set_status(StatusCode.ERROR, message_of(error)[:4096])
    if detail and _exception_signals() != {"logs"}:
        with suppress(Exception):
            span.record_exception(error)


@contextmanager
def agent_span(
    verb: str, id: str, type: str, origin: Context | None = None, member: str = "", **more: str
) -> Iterator[None]:
    """The span of a launch, a start, a stop or one firing of the timer `member`, linked to the span of `origin`."""
    attributes = {f"lyceum.agent.{key}": value for key, value in {"id": id, "type": type, **more}.items()}
    linked = trace.get_current_span(origin or Context()).get_span_context()
    links = [Link(linked)] if linked.is_valid else []
    span, inner = start_span(f"{verb} {type}{member and f'/{member}'}", active(), attributes=attributes, links=links)
    try:
        with within(inner):
            yield
    except Exception as error:
        mark_failed(span, error, True)
        # A launch fails with the error of its start, which is logged only once.
        if verb == "start":
            with within(inner):
                log_exception("lyceum.start.exception", logging.ERROR, "An agent failed to start", error, attributes)
        raise
    finally:
        end_span(span)
