"""Evaluates annotations that are written as text, as all are under `from __future__ import annotations`."""

import inspect
import sys
from types import ModuleType, SimpleNamespace
from typing import Any, get_type_hints
from weakref import WeakKeyDictionary, ref

from .._errors import message_of
from .._telemetry import log

_LOCAL_TYPES = "_lyceum_local_types"
# For a class that a function defines, the agent class that holds the types of that function.
_holders: WeakKeyDictionary[type, ref[type]] = WeakKeyDictionary()


def keep_local_types(agent_class: type) -> None:
    """If a function is defining this class, keeps the types that it has so far. Text alone could not find them later."""
    function = agent_class.__qualname__.rpartition(".<locals>.")[0]
    frame = inspect.currentframe() if function else None
    while frame and frame.f_code.co_qualname != function:
        frame = frame.f_back
    if not frame:
        return
    types = {name: each for name, each in frame.f_locals.items() if _can_annotate(each)}
    setattr(agent_class, _LOCAL_TYPES, types)
    for cls in (agent_class, *types.values()):
        if isinstance(cls, type) and cls.__qualname__.startswith(f"{function}.<locals>."):
            _holders[cls] = ref(agent_class)


def _can_annotate(value: object) -> bool:
    return issubclass(type(value), type | ModuleType) or type(value).__module__ in ("typing", "types")


def evaluate(annotation: object, module: dict[str, Any], owner: type | None, where: str) -> Any:
    """One annotation at a time, so that one with an unknown name leaves the others in force."""
    if annotation is inspect.Parameter.empty:
        return Any
    names: dict[str, Any] = {}
    for cls in reversed(owner.__mro__[:-1] if owner else ()):
        if holder_ref := _holders.get(cls):
            names |= getattr(holder_ref(), _LOCAL_TYPES, {})
        names |= {name: member for name, member in vars(cls).items() if isinstance(member, type)}
        names |= {each.__name__: each for each in getattr(cls, "__type_params__", ())}
        if cls.__name__ not in module:
            names[cls.__name__] = cls
    try:
        holder = SimpleNamespace(__annotations__={"value": annotation})
        return get_type_hints(holder, module, names, include_extras=True)["value"]
    except Exception as error:
        fix = "Define or import its types at the top of the module, outside TYPE_CHECKING"
        log.warning("The annotation of %s can't be read (%s), so it counts as Any. %s", where, message_of(error), fix)
        return Any


def field_hint(cls: type, name: str, annotation: object) -> Any:
    """A field's annotation, as the module of the class that declares it means it."""
    declaring = next((each for each in cls.__mro__ if name in vars(each).get("__annotations__", ())), cls)
    module = sys.modules.get(declaring.__module__)
    return evaluate(annotation, vars(module) if module else {}, cls, f"{cls.__name__}.{name}")
