"""Evaluates annotations that are written as text, as all are under `from __future__ import annotations`."""

import inspect
import sys
from types import SimpleNamespace
from typing import Any, get_type_hints

from .._errors import message_of
from .._telemetry import log


def evaluate(annotation: object, module: dict[str, Any], owner: type | None, where: str) -> Any:
    """One annotation at a time, so that one with an unknown name leaves the others in force."""
    if annotation is inspect.Parameter.empty:
        return Any
    names: dict[str, Any] = {}
    for cls in reversed(owner.__mro__[:-1] if owner else ()):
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
