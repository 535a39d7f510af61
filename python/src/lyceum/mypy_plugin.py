"""A plugin for mypy that gives `handle.add(2)` the types of the agent's own `add`.

Python's types can't say that one class has the methods of another. Turn it on with `plugins = ["lyceum.mypy_plugin"]`.
"""

from collections.abc import Callable
from functools import partial

from mypy.errorcodes import ATTR_DEFINED
from mypy.plugin import AttributeContext, Plugin
from mypy.subtypes import find_member
from mypy.types import AnyType, CallableType, Instance, NoneType, Overloaded, Type, TypeOfAny, TypeVarType, UnionType
from mypy.types import get_proper_type as proper

_HANDLE = "lyceum._handle.handle.Handle"
_AGENT = "lyceum._agent.agent.Agent"
_AWAITABLES = ("typing.Coroutine", "typing.Awaitable", "types.CoroutineType")
_STREAMS = tuple(
    f"typing.{name}" for name in ("AsyncIterator", "AsyncGenerator", "AsyncIterable", "Iterator", "Generator")
)


class _HandlePlugin(Plugin):
    def get_attribute_hook(self, fullname: str) -> Callable[[AttributeContext], Type] | None:
        owner, _, name = fullname.rpartition(".")
        return partial(_action_type, name) if owner == _HANDLE else None


def _action_type(name: str, context: AttributeContext) -> Type:
    # For `Handle[A] | None` the hook is given the whole union.
    given = context.type.items if isinstance(context.type, UnionType) else [context.type]
    handles = [each for each in map(proper, given) if isinstance(each, Instance) and each.type.fullname == _HANDLE]
    if len(handles) != 1 or handles[0].type.get(name):
        return context.default_attr_type
    agent = proper(handles[0].args[0])
    if isinstance(agent, TypeVarType):
        agent = proper(agent.upper_bound)
    if not isinstance(agent, Instance):
        return context.default_attr_type
    declaring = agent.type.get_containing_type_info(name)
    method = proper(find_member(name, agent, agent)) if declaring and declaring.fullname != _AGENT else None
    if isinstance(method, CallableType):
        return _as_called(method, context)
    if isinstance(method, Overloaded):
        return Overloaded([_as_called(each, context) for each in method.items])
    if not isinstance(method, AnyType):
        context.api.fail(f'"{agent.type.name}" has no action "{name}"', context.context, code=ATTR_DEFINED)
    return AnyType(TypeOfAny.from_error)


def _as_called(method: CallableType, context: AttributeContext) -> CallableType:
    """Through a handle every action is a coroutine or an async generator, whether or not its method is."""
    anything = AnyType(TypeOfAny.special_form)
    result = proper(method.ret_type)
    if isinstance(result, Instance) and result.type.fullname in _AWAITABLES:
        result = proper(result.args[-1])
    if isinstance(result, Instance) and result.type.fullname in _STREAMS:
        called = context.api.named_generic_type("typing.AsyncGenerator", [result.args[0], NoneType()])
    else:
        called = context.api.named_generic_type("typing.Coroutine", [anything, anything, result])
    return method.copy_modified(ret_type=called)


def plugin(version: str) -> type[Plugin]:
    return _HandlePlugin
