"""The only code that uses OpenTelemetry, and the wording of log records. docs/reference/observability.md lists both."""

from opentelemetry.context import Context

from .calls import CallTrace
from .logs import AgentLog, log, report
from .metrics import add_live_agent, remove_live_agent
from .schedules import scheduling
from .spans import active, agent_span, extract, inject, within

__all__ = [
    "AgentLog",
    "CallTrace",
    "Context",
    "active",
    "add_live_agent",
    "agent_span",
    "extract",
    "inject",
    "log",
    "remove_live_agent",
    "report",
    "scheduling",
    "within",
]
