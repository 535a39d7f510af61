"""Reads what an agent's class declares: its type, its capabilities, its actions, and its loops and timers."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._annotations.action_signature import ActionSignature, signature_of
from .._annotations.docstrings import read_docstring
from .._errors import LyceumError, quote
from .._exchange.registry.agent_record import AgentProfile
from .._wire.option_checks import check_capabilities, check_name
from .agent import Agent, action_name
from .background import BackgroundMark, background_mark


class Action(NamedTuple):
    run: Callable[..., Any]
    signature: ActionSignature


@dataclass(frozen=True, eq=False)
class Background:
    """A loop, or with an interval a timer."""

    name: str
    run: Callable[..., Any]
    interval: float | None
    takes_event: bool


async def run_method(method: Callable[..., Any], /, *args: object, **keywords: object) -> Any:
    """Runs a method that may be plain or async."""
    value = method(*args, **keywords)
    return await value if inspect.isawaitable(value) else value


def action_keys(cls: type) -> dict[str, str]:
    """For each action's name, that of its method. A method that overrides an action is that action, marked or not."""
    keys: dict[str, str] = {}
    for key, member in _members(cls):
        if name := action_name(member):
            _check_key(name, key, keys.setdefault(name, key))
    return keys


def _members(cls: type) -> Iterator[tuple[str, object]]:
    """Those of the base classes come first. `@staticmethod` and `@classmethod` hide the marks of what they wrap."""
    for base in reversed(cls.__mro__):
        for key, member in vars(base).items():
            yield key, member
            if isinstance(member, staticmethod | classmethod):
                yield key, member.__func__


def type_of(cls: type) -> str:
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
        self.actions = {name: _action(agent, key) for name, key in action_keys(type(agent)).items()}
        marks = {key: mark for key, member in _members(type(agent)) if (mark := background_mark(member))}
        self.background = [_background(agent, key, mark) for key, mark in marks.items()]

    def unknown_action(self, id: str, name: str) -> LyceumError:
        message = f"Agent {quote(id)} ({self.profile['type']}) has no action {quote(name)}."
        known = ", ".join(self.actions) or "none"
        return LyceumError("UNKNOWN_ACTION", f"{message} It has: {known}. Only @action methods can be called.")

    def describe(self, id: str) -> dict[str, Any]:
        actions = [
            {"name": name, **signature.describe(inspect.getdoc(run))} for name, (run, signature) in self.actions.items()
        ]
        about = {"id": id, "type": self.profile["type"], **read_docstring(type(self.agent).__doc__).description}
        return {**about, "capabilities": self.profile["capabilities"], "actions": actions}


def _check_key(name: str, key: str, first_key: str) -> None:
    if key != first_key:
        raise LyceumError("INVALID_ARGUMENT", f"{first_key} and {key} are both the action {quote(name)}. Rename one.")
    if key in vars(Agent):
        fix = f'Rename the method, and keep its name for callers with @action(name="{key}")'
        raise LyceumError("INVALID_ARGUMENT", f"The action {key} hides a member of Agent. {fix}.")


def _action(agent: Agent, key: str) -> Action:
    method = getattr(agent, key)
    is_bound = inspect.ismethod(method)
    owner: type = type(agent)
    return Action(method, signature_of(method.__func__ if is_bound else method, owner, is_bound))


def _background(agent: Agent, key: str, mark: BackgroundMark) -> Background:
    method = getattr(agent, key)
    is_loop = mark.interval is None
    what = f"The {'loop' if is_loop else 'timer'} {type(agent).__name__}.{key}"
    # A decorator may hide that a method is async, or make it so.
    layers = (method, inspect.unwrap(method))
    parameters = inspect.signature(method).parameters.values()
    takes_event = is_loop and any(each.kind not in (each.KEYWORD_ONLY, each.VAR_KEYWORD) for each in parameters)
    if key in vars(Agent):
        raise LyceumError("INVALID_ARGUMENT", f"{what} hides a member of Agent. Rename it.")
    if any(inspect.isgeneratorfunction(each) or inspect.isasyncgenfunction(each) for each in layers):
        raise LyceumError("INVALID_ARGUMENT", f"{what} has a yield, so its code would never run. Remove that.")
    if is_loop and not any(map(inspect.iscoroutinefunction, layers)):
        fix = "Make it an async def, or add @in_thread"
        raise LyceumError("INVALID_ARGUMENT", f"{what} is a plain def, and would block every call. {fix}.")
    try:
        inspect.signature(method).bind(*[None] * takes_event)
    except TypeError:
        allowed = "at most the asyncio.Event that tells it to stop" if is_loop else "nothing"
        raise LyceumError("INVALID_ARGUMENT", f"{what} can take {allowed} besides self.") from None
    return Background(key, method, mark.interval, takes_event)
