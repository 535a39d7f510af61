"""What the parts that run an agent's calls need to know about the agent."""

from dataclasses import dataclass

from ..._agent.definition import AgentDefinition
from ..._exchange.nats.transport import Transport
from ..._wire.value_reader import Binder


@dataclass(frozen=True)
class RunContext:
    id: str
    definition: AgentDefinition
    transport: Transport
    bind: Binder
    """Turns the addresses in arguments into handles and tasks."""

    @property
    def type(self) -> str:
        return self.definition.profile["type"]
