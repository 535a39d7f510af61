"""Reads what an agent's class declares: its type, its capabilities and its actions."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._errors import LyceumError, quote
from .._exchange.registry.agent_record import AgentProfile
from .._wire.option_checks import check_capabilities, check_name
from .agent import Agent, action_name


class Action(NamedTuple):
    run: Callable[..., Any]
    signature: inspect.Signature


def type_of(cls: type[Agent]) -> str:
    return check_name("An agent's type", vars(cls).get("agent_type", cls.__name__))


class AgentDefinition:
    def __init__(self, agent: Agent, added_capabilities: Sequence[str] = ()) -> None:
        self.agent = agent
        classes = [cls for cls in type(agent).__mro__ if issubclass(cls, Agent) and cls is not Agent] or [Agent]
        capabilities = [name for cls in classes for name in check_capabilities(cls.capabilities)]
        capabilities += check_capabilities(added_capabilities)
        self.profile = AgentProfile(
            type=type_of(type(agent)),
            lineage=list(dict.fromkeys(map(type_of, classes))),
            capabilities=list(dict.fromkeys(capabilities)),
        )
        # A method that overrides an action is that action, marked or not.
        keys: dict[str, str] = {}
        for cls in reversed(type(agent).__mro__):
            for key, member in vars(cls).items():
                if name := action_name(member):
                    _check_key(name, key, keys.setdefault(name, key))
        methods = {name: getattr(agent, key) for name, key in keys.items()}
        self.actions = {name: Action(method, inspect.signature(method)) for name, method in methods.items()}

    def unknown_action(self, id: str, name: str) -> LyceumError:
        message = f"Agent {quote(id)} ({self.profile['type']}) has no action {quote(name)}."
        known = ", ".join(self.actions) or "none"
        return LyceumError("UNKNOWN_ACTION", f"{message} It has: {known}. Only @action methods can be called.")

    def describe(self, id: str) -> dict[str, Any]:
        actions = [
            {"name": name, "kind": "stream" if inspect.isasyncgenfunction(run) else "action", **_description(run)}
            for name, (run, _) in self.actions.items()
        ]
        about = {"id": id, "type": self.profile["type"], **_description(type(self.agent))}
        return {**about, "capabilities": self.profile["capabilities"], "actions": actions}


def _check_key(name: str, key: str, first_key: str) -> None:
    if key != first_key:
        raise LyceumError("INVALID_ARGUMENT", f"{first_key} and {key} are both the action {quote(name)}. Rename one.")
    if key in vars(Agent):
        fix = f'Rename the method, and keep its name for callers with @action(name="{key}")'
        raise LyceumError("INVALID_ARGUMENT", f"The action {key} hides a member of Agent. {fix}.")


def _description(documented: object) -> dict[str, str]:
    return {"description": inspect.cleandoc(text).split("\n\n")[0]} if (text := documented.__doc__) else {}
