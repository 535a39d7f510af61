"""Answers controls: the built-in calls such as `$ping` and `$shutdown`.

They skip the queue, even while the agent starts.
"""

import time
from itertools import islice
from typing import Any, Protocol

from ... import _telemetry as telemetry
from ..._agent.agent import StopReason
from ..._agent.definition import AgentDefinition
from ..._errors import LyceumError
from ..._exchange.inbound.incoming_call import IncomingCall
from ..._wire.envelope import Kind
from ..._wire.outcome import Outcome, failed
from ..._wire.value_reader import Binder, decode_value
from ..._wire.value_writer import encode_value
from ..dispatch.dispatcher import Dispatcher
from ..dispatch.execution import Execution

_MAX_LISTED = 1000


class ControlledRun(Protocol):
    """What the controls read from a run, and the one thing that they can ask of it."""

    id: str
    run_id: str
    definition: AgentDefinition
    dispatcher: Dispatcher
    bind: Binder

    @property
    def state(self) -> str: ...

    def stop(self, reason: StopReason, terminate: bool | None = None) -> None: ...


def answer_control(run: ControlledRun, call: IncomingCall) -> None:
    try:
        call.answer(Outcome(Kind.RESULT, encode_value(_control(run, call))))
    except LyceumError as error:
        call.answer(failed(error))


def _control(run: ControlledRun, call: IncomingCall) -> object:
    args = decode_value(call.body, run.bind)
    first = args[0] if isinstance(args, list) and args else None
    match call.action:
        case "$ping":
            return None
        case "$describe":
            return run.definition.describe(run.id)
        case "$shutdown":
            with telemetry.within(telemetry.extract(call.headers)):
                run.stop("shutdown", first if isinstance(first, bool) else None)
            return run.run_id
        case "$inspect":
            return inspect(run, min(first, _MAX_LISTED) if type(first) is int and first >= 0 else _MAX_LISTED)
        case "$waits":
            return []
        case "$reply" | "$cancel":
            return False
    raise run.definition.unknown_action(run.id, call.action)


def inspect(run: ControlledRun, most: int) -> dict[str, Any]:
    """What a run is doing, with at most so many calls of each kind."""
    running, queued = run.dispatcher.running, run.dispatcher.queued
    calls = [_listing(each) for each in (*islice(running, most), *islice(queued, most))]
    return {"state": run.state, "running": len(running), "queued": len(queued), "tasks": 0, "calls": calls}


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
