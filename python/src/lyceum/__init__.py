"""Call and serve Lyceum agents over NATS. Every call is an OpenTelemetry trace."""

from ._agent import Agent, StopReason, action
from ._errors import ErrorCode, LyceumError, RemoteError
from ._handle.handle import AgentStatus, Handle
from ._handle.task import Task, TaskState, TaskStatus, TaskUpdate
from ._limits import Limits
from ._manager import Manager, connect
from ._scope import Call, current_call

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
    "StopReason",
    "Task",
    "TaskState",
    "TaskStatus",
    "TaskUpdate",
    "action",
    "connect",
    "current_call",
]
