"""Warns, once, of mistakes in an agent's class that would otherwise go unnoticed."""

from weakref import WeakSet, WeakValueDictionary

from .._errors import quote
from .._exchange.registry.agent_record import AgentProfile
from .._telemetry import log
from .agent import Agent

_first_classes: WeakValueDictionary[str, type[Agent]] = WeakValueDictionary()
_reported_types: set[str] = set()
_reported_for_capabilities: WeakSet[type[Agent]] = WeakSet()
_reported_for_hooks: WeakSet[type[Agent]] = WeakSet()

# What the hooks are called in Academy and in TypeScript.
_OTHER_HOOK_NAMES = {
    "agent_on_startup": "on_start",
    "agent_on_shutdown": "on_stop",
    "onStart": "on_start",
    "onStop": "on_stop",
}


def check_class(agent: Agent, profile: AgentProfile) -> None:
    cls, name = type(agent), profile["type"]
    if _first_classes.setdefault(name, cls) is not cls and name not in _reported_types:
        _reported_types.add(name)
        log.warning("Two different classes have the type %s. Give each its own agent_type", quote(name))
    misnamed = {other: hook for other, hook in _OTHER_HOOK_NAMES.items() if hasattr(cls, other)}
    for other, hook in () if cls in _reported_for_hooks else misnamed.items():
        if getattr(cls, hook) is getattr(Agent, hook):
            _reported_for_hooks.add(cls)
            log.warning("%s of %s is no hook, and will not run. Name it %s", other, quote(name), hook)
    own = vars(agent).get("capabilities")
    unpublished = isinstance(own, list | tuple | set) and any(each not in profile["capabilities"] for each in own)
    if unpublished and cls not in _reported_for_capabilities:
        _reported_for_capabilities.add(cls)
        log.warning(
            "Discovery does not see self.capabilities of %s. Set them in the class, or in launch()", quote(name)
        )
