"""What users write an agent with: the `Agent` base class and the `@action` decorator."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar, overload

from .._annotations.hints import keep_local_types
from .._errors import LyceumError
from .._wire.option_checks import check_name

if TYPE_CHECKING:
    # The one import circle that is allowed: a manager launches agents, and an agent shows users its manager.
    from .._manager import Manager

StopReason = Literal["shutdown", "closed", "error", "replaced"]
"""Why an agent stops: it was asked to, its manager closed, it failed, or another took its id."""

F = TypeVar("F", bound=Callable[..., Any])

_MARK = "_lyceum_action"


@overload
def action(method: F, /) -> F: ...
@overload
def action(*, name: str) -> Callable[[F], F]: ...
def action(method: F | None = None, /, *, name: str | None = None) -> F | Callable[[F], F]:
    """Lets handles call a method, by its own name or by `name`. A generator is a stream.

    The annotations check its arguments and give them their types. With the docstring, they describe it to callers.
    """

    def mark(method: F) -> F:
        if not callable(method):
            raise LyceumError("INVALID_ARGUMENT", 'Put @action on a method. To rename it, write @action(name="…").')
        known_as = check_name("An action's name", method.__name__ if name is None else name)
        if known_as.startswith("$"):
            raise LyceumError("INVALID_ARGUMENT", 'Names that begin with "$" belong to the framework. Choose another.')
        setattr(method, _MARK, known_as)
        return method

    return mark if method is None else mark(method)


def action_name(member: object) -> str | None:
    """The name that an `@action` method is called by."""
    name = getattr(member, _MARK, None) if callable(member) else None
    return name if isinstance(name, str) else None


@dataclass(frozen=True)
class AgentServices:
    """What the manager gives an agent when it launches it."""

    id: str
    manager: Manager
    log: logging.LoggerAdapter[logging.Logger]
    stop: Callable[[StopReason, bool | None], None]


class _Done:
    """What the hooks of `Agent` itself give, so that a plain hook can call them and an async one can await them."""

    def __await__(self) -> Generator[None, None, None]:
        yield from ()


class Agent:
    """The base class of agents. The first paragraph of a subclass's docstring is its description."""

    agent_type: ClassVar[str]
    """Names the class in discovery and in spans. It defaults to the class's name, and is not inherited."""
    capabilities: ClassVar[Sequence[str]] = ()
    """What `find` and `discover` can look for. Those of the base classes count too."""

    # Set once, at the launch.
    _lyceum_services: AgentServices | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        keep_local_types(cls)

    def on_start(self) -> Any:
        """Runs before any action, and may call other agents. Override it with `def` or `async def`."""
        return _Done()

    def on_stop(self, reason: StopReason) -> Any:
        """Runs after the last action, if `on_start` succeeded. Override it with `def` or `async def`."""
        return _Done()

    @property
    def id(self) -> str:
        """The agent's id, which is also its address."""
        return _services_of(self).id

    @property
    def manager(self) -> Manager:
        """The manager that launched this agent."""
        return _services_of(self).manager

    @property
    def log(self) -> logging.LoggerAdapter[logging.Logger]:
        """The logger of the class's module. Its records have the agent's id and type."""
        return _services_of(self).log

    def shutdown(self, *, terminate: bool | None = None) -> None:
        """Asks this agent to stop, from any thread. `terminate` closes its mailbox for good."""
        _services_of(self).stop("shutdown", terminate)


def _services_of(agent: Agent) -> AgentServices:
    if not agent._lyceum_services:
        message = f"This {type(agent).__name__} has not been launched. Move this from __init__ to on_start."
        raise LyceumError("INVALID_ARGUMENT", message)
    return agent._lyceum_services
