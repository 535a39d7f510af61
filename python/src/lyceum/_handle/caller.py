"""Makes the handles, tasks and calls of one manager."""

from itertools import count
from typing import Any

from .._exchange.exchange import Exchange
from .._exchange.registry.agent_record import AgentQuery
from .._tasks.task_client import Task
from .._wire.option_checks import check_capabilities, check_name
from .._wire.value_writer import encode_value
from .handle import Handle
from .pending_call import PendingCall, SendOptions
from .targets import AgentTarget, GroupTarget


def query_of(type: str | None, capabilities: object, subclasses: bool) -> AgentQuery:
    """Refuses a query that could only match nothing by mistake."""
    query: AgentQuery = {}
    if type is not None:
        query["type"] = check_name("A type", type)
    if not subclasses:
        query["subclasses"] = False
    if names := check_capabilities(capabilities):
        query["capabilities"] = names
    return query


class Caller:
    """Handles and tasks that arrive in values are bound to it."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange
        self._max_bytes = exchange.transport.limits.max_value_bytes
        self._numbers = count(1)

    def bind(self, kind: str, address: Any) -> Handle | Task:
        if kind != "Group":
            return self.task(address) if kind == "Task" else self.handle(address)
        type, capabilities = (address.get(key) for key in ("type", "capabilities"))
        type = type if isinstance(type, str) else None
        capabilities = capabilities if isinstance(capabilities, list | tuple) else []
        return self.find(query_of(type, capabilities, address.get("subclasses") is not False))

    def handle(self, id: str, type: str | None = None) -> Handle:
        return Handle(AgentTarget(self, check_name("An agent's id", id), type), self._max_bytes, SendOptions())

    def find(self, query: AgentQuery) -> Handle:
        return Handle(GroupTarget(self, query), self._max_bytes, SendOptions())

    def task(self, id: str) -> Task:
        return Task(self, check_name("A task's id", id))

    def new_call(self, id: str, action: str, options: SendOptions) -> PendingCall:
        return PendingCall(self.exchange, self.bind, next(self._numbers), id, action, options)

    async def wake(self, id: str) -> None:
        """Has an agent look at its durable tasks, through its mailbox if need be."""
        await AgentTarget(self, id).begin("$wake", encode_value([]), SendOptions(one_way=True, quiet=True))

    async def control(self, id: str, name: str, *args: object) -> Any:
        """Calls one of an agent's own controls."""
        body = encode_value(args, "args", self._max_bytes)
        return (await AgentTarget(self, id).begin(name, body, SendOptions(fail_if_offline=True, quiet=True))).value
