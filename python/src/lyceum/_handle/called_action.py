"""Finds out which action a caller means, and its signature where the agent's class is known."""

import inspect
from functools import lru_cache
from typing import Any, NamedTuple

from .._agent.agent import Agent, action_name
from .._agent.definition import action_keys
from .._annotations.action_signature import ActionSignature, signature_of
from .._errors import LyceumError
from .._wire.option_checks import check_name


class CalledAction(NamedTuple):
    name: str
    signature: ActionSignature | None
    converts_results: bool

    def result(self, value: object, *, is_item: bool = False) -> Any:
        if self.signature and self.converts_results:
            return self.signature.convert_result(value, is_item=is_item)
        return value


@lru_cache(maxsize=4096)
def method_named(cls: type | None, attribute: str) -> CalledAction:
    """What `handle.attribute(...)` calls: the action of that name, or else the one whose method has that name."""
    keys = action_keys(cls) if cls else {}
    key = keys.get(attribute, attribute)
    name = check_name("An action's name", next((name for name in keys if keys[name] == key), attribute))
    method = None if key in vars(Agent) else getattr(cls, key, None)
    if not cls or not callable(method):
        return CalledAction(name, None, True)
    has_self = not isinstance(inspect.getattr_static(cls, key, None), staticmethod | classmethod)
    return CalledAction(name, signature_of(method, cls, has_self), True)


def action_given(cls: type | None, action: Any) -> CalledAction:
    """What `handle.call(action, ...)` calls. Given by name, an action has no types, and its results stay plain data."""
    if isinstance(action, CalledAction):
        return action
    if name := action_name(action):
        known = method_named(cls, name)
        has_self = not inspect.ismethod(action)
        return known if known.signature else CalledAction(name, signature_of(action, None, has_self), True)
    if callable(action):
        key = getattr(action, "__name__", "")
        # The methods of a `Protocol` have no mark, and an override of an action needs none.
        if (
            cls
            and getattr(cls, key, None) is action
            and (not issubclass(cls, Agent) or key in action_keys(cls).values())
        ):
            return method_named(cls, key)
        fix = 'Give an @action method such as Counter.add, a method of the handle\'s Protocol, or a name such as "add"'
        raise LyceumError("INVALID_ARGUMENT", f"This function is not an @action method. {fix}.")
    name = check_name("An action that is not an @action method", action)
    known = method_named(cls, name)
    return CalledAction(name, known.signature if known.name == name else None, False)
