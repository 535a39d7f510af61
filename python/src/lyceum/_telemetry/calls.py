"""Telemetry for one side of one call between agents."""

import logging
import time
from typing import Literal

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.trace import Link, SpanKind

from .._errors import LyceumError, RemoteError
from .logs import log
from .metrics import durations, in_flight, mailbox_wait, message_counts, message_durations
from .spans import end_span, error_type, log_exception, mark_failed, start_span, within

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
# By side and by whether the call is one-way: the event name, the level and the message of an exception's record.
_EXCEPTIONS = {
    ("client", False): ("rpc.client.call.exception", logging.WARNING, "A call failed"),
    ("server", False): ("rpc.server.call.exception", logging.ERROR, "Serving a call failed"),
    ("client", True): ("messaging.send.exception", logging.WARNING, "A one-way message was not sent"),
    ("server", True): ("messaging.process.exception", logging.ERROR, "A one-way message failed"),
}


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
        self._one_way = one_way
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
        links = []
        if one_way:
            attributes |= {**self._operation, "messaging.destination.name": target, "messaging.message.id": id}
            sender = trace.get_current_span(parent).get_span_context()
            links = [Link(sender)] if side == "server" and sender.is_valid else []
        kind = _KINDS[side][one_way]
        self._span, self.context = start_span(self.method, parent, kind=kind, attributes=attributes, links=links)
        in_flight.add(1, {"lyceum.call.side": side})
        if side == "client":
            self._step("start")

    @property
    def trace_id(self) -> str | None:
        span = trace.get_current_span(self.context).get_span_context()
        return trace.format_trace_id(span.trace_id) if span.is_valid else None

    @property
    def _operation(self) -> dict[str, str]:
        """The attributes of the messaging conventions that hold no id."""
        operation = "send" if self._side == "client" else "process"
        return {
            "messaging.system": "lyceum",
            "messaging.operation.name": operation,
            "messaging.operation.type": operation,
            "messaging.destination.template": self._type,
        }

    def sent(self, type: str) -> None:
        """A handle made from an id alone learns its agent's type only now."""
        if type != self._type:
            self._type, self.method = type, f"{type}/{self._action}"
            self._span.update_name(self.method)
            self._span.set_attributes({"rpc.method": self.method, "lyceum.agent.type": type})
            if self._one_way:
                self._span.set_attributes(self._operation)
        self._step("sent")

    def queued(self) -> None:
        self._span.set_attribute("lyceum.call.queued", True)
        self._step("queued")

    def mailed(self, stored_at: float) -> None:
        wait = max(0.0, time.time() - stored_at)
        self._span.set_attribute("lyceum.call.mailbox_ms", wait * 1000)
        mailbox_wait.record(wait, {"lyceum.agent.type": self._type}, self.context)

    def executing(self, waited: bool) -> None:
        if waited:
            self._span.set_attribute("lyceum.call.queue_ms", (time.perf_counter() - self._started_at) * 1000)
        self._step("execute_start")

    def streamed(self, items: int) -> None:
        self._span.set_attribute("lyceum.stream.items", items)

    def handed_over(self) -> None:
        self._span.set_attribute("lyceum.call.handed_over", True)
        self._end()

    def unknown(self) -> None:
        """A caller can make up any number of names, and none may reach a span's name or a metric."""
        self._span.update_name(f"{self._type}/_OTHER")
        self._span.set_attributes({"rpc.method": "_OTHER", "rpc.method_original": self.method[:512]})
        self._fields["rpc.method_original"] = self.method[:512]
        self.method = "_OTHER"

    def finish(self, error: BaseException | None, cancelled: bool = False) -> None:
        """A stream that its reader left is cancelled, with no error."""
        if self._side == "client" and isinstance(error, LyceumError) and error.code == "UNKNOWN_ACTION":
            self.unknown()
        failure = {} if error is None else {"error.type": error_type(error)}
        if error is not None:
            self._log_exception(error, cancelled)
            mark_failed(self._span, error, self._side == "server" and not cancelled)
        state = "cancelled" if cancelled else "success" if error is None else "error"
        self._step(state if self._side == "client" else f"execute_{state}", failure)
        seconds = time.perf_counter() - self._started_at
        attributes = {"rpc.system.name": "lyceum", "rpc.method": self.method, **failure}
        durations[self._side].record(seconds, attributes, self.context)
        if self._one_way:
            message_counts[self._side].add(1, {**self._operation, **failure}, self.context)
            message_durations[self._side].record(seconds, {**self._operation, **failure}, self.context)
        self._end()

    def _log_exception(self, error: BaseException, cancelled: bool) -> None:
        event, level, message = _EXCEPTIONS[self._side, self._one_way]
        fields = {**self._fields, "rpc.method": self.method}
        with within(self.context):
            if self._side == "server" and self._one_way:
                # Nobody waits for a one-way message, so its failure is always logged.
                log.log(level, message, exc_info=error, extra={"otel.event.name": event, **fields})
            # What an action raised is recorded once, at its agent.
            elif self._side == "server" or not isinstance(error, RemoteError):
                log_exception(event, logging.DEBUG if cancelled else level, message, error, fields)

    def _end(self) -> None:
        end_span(self._span)
        in_flight.add(-1, {"lyceum.call.side": self._side})

    def _step(self, state: str, more: dict[str, str] | None = None) -> None:
        if log.isEnabledFor(logging.DEBUG):
            fields = {**self._fields, "lyceum.call.state": state, "rpc.method": self.method, **(more or {})}
            with within(self.context):
                log.debug(_STEPS[state], extra=fields)
