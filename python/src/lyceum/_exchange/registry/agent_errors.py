"""Builds the errors that tell a caller why an agent can't take or finish a call."""

from collections.abc import Mapping
from typing import Any

from ..._errors import LyceumError, quote
from .agent_record import AgentRecord, ending_of


def unknown_agent(id: str) -> LyceumError:
    message = f"There is no agent {quote(id)}. Check the id and the namespace, or launch or register it first."
    return LyceumError("UNKNOWN_AGENT", message)


def require_mailbox(id: str, record: AgentRecord | None) -> AgentRecord:
    """Gives the record back, unless the agent is unknown or terminated."""
    if not record:
        raise unknown_agent(id)
    if record["status"] == "terminated":
        raise terminated(id, ending_of(record))
    return record


def terminated(id: str, ending: Mapping[str, Any] | None) -> LyceumError:
    message = f"Agent {quote(id)} is terminated, and its mailbox is closed. Launch the id to open a new one."
    return LyceumError("AGENT_TERMINATED", message + _because(ending))


def not_online(id: str, ending: Mapping[str, Any] | None = None) -> LyceumError:
    message = f"Agent {quote(id)} is offline, and the call did not run. Launch the agent, or let the call wait for it."
    if ending and ending.get("gaveUp") and "retryAt" in ending:
        message = f"Agent {quote(id)} could not start, and a later call tries again."
    elif ending and ending.get("gaveUp"):
        message = f"Agent {quote(id)} has used up its restarts. Mend the cause and launch it again."
    return LyceumError("AGENT_OFFLINE", message + _because(ending))


def lost(id: str, action: str) -> LyceumError:
    message = f"Agent {quote(id)} was lost during the call to {quote(action)}, so the action may have run."
    return LyceumError("AGENT_LOST", f"{message} Repeat the call if that is safe, or use with_options(durable=True).")


def _because(ending: Mapping[str, Any] | None) -> str:
    return f" It ended with: {ending['error']}" if ending and ending.get("error") else ""


def mailbox_full(id: str) -> LyceumError:
    return LyceumError("OVERLOADED", f"The mailbox of agent {quote(id)} is full. Run the agent so that it empties.")


def abandoned(id: str) -> LyceumError:
    message = f"The process of agent {quote(id)} is gone, and nobody will run it again."
    return LyceumError("AGENT_OFFLINE", f"{message} Launch a new agent; a chosen id keeps mail for the next run.")


def store_went_back(id: str) -> LyceumError:
    cause = "The NATS store has gone back in time, as after a restore, a power cut or a lost volume"
    return LyceumError(
        "UNAVAILABLE", f"{cause}: the record of agent {quote(id)} is missing or older than it was. Launch it again."
    )


def mailbox_gone(id: str) -> LyceumError:
    cause = "the agent was terminated, or the NATS store has lost it"
    message = f"The mailbox of agent {quote(id)} that this call went to is gone: {cause}."
    return LyceumError("AGENT_TERMINATED", f"{message} Make the call again once the agent is launched.")
