"""Call and serve Lyceum agents over NATS. Every call is an OpenTelemetry trace."""

from ._agent.agent import Agent, StopReason, action
from ._agent.background import loop, timer
from ._agent.scope import Call, current_call
from ._agent.threads import in_thread
from ._errors import ErrorCode, LyceumError, RemoteError
from ._handle.handle import AgentStatus, Handle
from ._handle.schedules import Schedule
from ._manager import Manager, connect
from ._tasks.task_client import Task, TaskState, TaskStatus, TaskUpdate
from ._wire.limits import Limits

__all__ = [
    "Agent",
    "AgentStatus",
    "Call",
    "ErrorCode",
    "Handle",
    "Limits",
    "LyceumError",
    "Manager",
    "RemoteError",
    "Schedule",
    "StopReason",
    "Task",
    "TaskState",
    "TaskStatus",
    "TaskUpdate",
    "action",
    "connect",
    "current_call",
    "in_thread",
    "loop",
    "timer",
]
