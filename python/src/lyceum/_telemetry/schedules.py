"""The span and the log record of making a schedule. The trace of each firing links to that span."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from opentelemetry import baggage

from .._wire.envelope import Headers
from .logs import log
from .spans import active, end_span, inject, mark_failed, start_span, within


@contextmanager
def scheduling(agent: str, type: str, id: str, action: str, due: datetime) -> Iterator[Headers]:
    """Gives the trace context to keep with the schedule. It has no baggage, which is meant for one request."""
    attributes = {
        "lyceum.agent.id": agent,
        "lyceum.agent.type": type,
        "lyceum.schedule.id": id,
        "lyceum.schedule.due": due.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
    }
    span, inner = start_span(f"schedule {type}/{action}", active(), attributes=attributes)
    try:
        with within(inner):
            yield inject(baggage.clear(inner))
            log.debug("Call scheduled", extra=attributes)
    except Exception as error:
        mark_failed(span, error, True)
        raise
    finally:
        end_span(span)
