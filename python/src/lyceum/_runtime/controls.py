"""What every agent answers besides its actions: at once, even while it starts."""

from __future__ import annotations

import time
from itertools import islice
from typing import TYPE_CHECKING, Any

from .. import _telemetry as telemetry
from .._errors import LyceumError
from .._exchange.incoming import Incoming
from .._wire.envelope import Kind
from .._wire.outcome import Outcome, failed
from .._wire.value_reader import decode_value
from .._wire.value_writer import encode_value
from .execution import Execution

if TYPE_CHECKING:
    from .runtime import Runtime

_MAX_LISTED = 1000


def answer_control(runtime: Runtime, call: Incoming) -> None:
    try:
        call.answer(Outcome(Kind.RESULT, encode_value(_control(runtime, call))))
    except LyceumError as error:
        call.answer(failed(error))


def _control(runtime: Runtime, call: Incoming) -> object:
    args = decode_value(call.body, runtime.caller.bind)
    first = args[0] if isinstance(args, list) and args else None
    match call.action:
        case "$ping":
            return None
        case "$describe":
            return runtime.anatomy.describe(runtime.id)
        case "$shutdown":
            with telemetry.within(telemetry.extract(call.headers)):
                runtime.stop("shutdown", first if isinstance(first, bool) else None)
            return runtime.run
        case "$inspect":
            running, queued = runtime.dispatcher.running, runtime.dispatcher.queued
            most = min(first, _MAX_LISTED) if type(first) is int and first >= 0 else _MAX_LISTED
            calls = [_listing(each) for each in (*islice(running, most), *islice(queued, most))]
            return {"state": runtime.state, "running": len(running), "queued": len(queued), "tasks": 0, "calls": calls}
        case "$waits":
            return []
        case "$reply" | "$cancel":
            return False
    raise runtime.anatomy.unknown_action(runtime.id, call.action)


def _listing(execution: Execution) -> dict[str, Any]:
    listing = {
        "id": execution.call.id,
        "method": execution.method,
        "source": execution.call.source,
        "phase": execution.phase,
        "age": round((time.monotonic() - execution.arrived_at) * 1000),
        "traceId": execution.trace and execution.trace.trace_id,
        "parent": execution.call.terms.get("parent"),
    }
    return {key: value for key, value in listing.items() if value is not None}
