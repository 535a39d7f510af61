"""The public `connect` and `Manager`, with which users launch agents and get handles."""

import asyncio
import logging
import math
import os
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Self, TypeVar

from ._agent.agent import Agent, AgentServices, StopReason
from ._agent.class_checks import check_class
from ._agent.definition import AgentDefinition, type_of
from ._errors import LyceumError
from ._exchange.exchange import Exchange
from ._exchange.nats.server_check import check_jetstream
from ._exchange.nats.subjects import Subjects, random_name
from ._exchange.nats.transport import Transport
from ._handle.caller import Caller, query_of
from ._handle.handle import A, Handle
from ._runtime.agent_run import AgentRun, RunOptions
from ._runtime.process_exit import add_host, remove_host, yield_to_exit
from ._tasks.task_client import Task
from ._telemetry import AgentLog, agent_span
from ._wire.limits import Limits
from ._wire.option_checks import check_name, check_number

Launched = TypeVar("Launched", bound=Agent)


@dataclass
class _LaunchTimes:
    """When a launch began and when its agent had started, as counts of such events."""

    began: int
    started: float = math.inf


class Manager:
    """One connection to a namespace. `connect` makes it, and `async with` closes it."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._caller = Caller(exchange)
        # The runs that have not ended, in the order launched, with when each launch began and ended.
        self._runs: dict[AgentRun, _LaunchTimes] = {}
        self._events = count()
        # The error of a loop or a timer whose agent has ended, until `wait` has raised it.
        self._loop_error: Exception | None = None
        self._closing: asyncio.Task[None] | None = None

    async def launch(
        self,
        agent: Launched,
        *,
        id: str | None = None,
        shutdown_grace: float = 5,
        capabilities: Sequence[str] = (),
        shutdown_on_loop_error: bool = True,
    ) -> Handle[Launched]:
        """Runs an agent in this event loop, and gives its handle once `on_start` has ended.

        With a chosen `id`, its mail waits for the next run after it stops. `shutdown_grace` is the seconds that a stop
        gives running actions, and then `on_stop`, before it cancels them. `capabilities` add to those of its class.
        Without `shutdown_on_loop_error`, an exception in a loop or a timer is only logged.
        """
        if not isinstance(agent, Agent):
            raise LyceumError("INVALID_ARGUMENT", "launch() takes an instance of an Agent class, as in Counter().")
        if agent._lyceum_services:
            raise LyceumError("INVALID_ARGUMENT", "This instance has been launched, and runs only once. Make another.")
        if self._closing:
            raise LyceumError("CLOSED", "The manager is closed. Launch with an open one.")
        check_number("shutdown_grace", shutdown_grace, 0)
        definition = AgentDefinition(agent, capabilities)
        check_class(agent, definition.profile)
        type = definition.profile["type"]
        generated = f"{re.sub(r'[^A-Za-z0-9_-]+', '-', type)[:64]}-{random_name()}"
        handle = self._caller.handle(generated if id is None else check_name("An agent's id", id), type)
        with agent_span("launch", handle.id, type, executor="inline"):
            options = RunOptions(id is None, shutdown_grace, shutdown_on_loop_error)
            run = AgentRun(self._exchange, self._caller.bind, definition, handle.id, options)
            log = AgentLog(logging.getLogger(agent.__class__.__module__), handle.id, type)
            agent._lyceum_services = AgentServices(handle.id, self, log, _stop_from_any_thread(run))
            add_host(self._begin_closing)
            run.start()
            times = self._runs[run] = _LaunchTimes(began=next(self._events))
            run.ended.add_done_callback(lambda _: self._forget(run))
            try:
                await run.started()
            except LyceumError:
                await yield_to_exit()
                raise
            times.started = next(self._events)
        return handle.with_class(agent.__class__)

    def handle(self, id: str, cls: type[A] | None = None) -> Handle[A]:
        """A handle by address, with no round trip. With the agent's class, its calls have their declared types."""
        return self._caller.handle(id).with_class(cls)

    def get(self, type: str | type[A], key: str) -> Handle[A]:
        """A handle to the agent of a key, with no round trip. The first call starts it on a TypeScript host."""
        name = _type_name(type)
        return self._caller.handle(self._caller.exchange.keys.id_for(name, key), name).with_class(_class_in(type))

    def find(
        self, *, type: str | type[A] | None = None, capabilities: Sequence[str] = (), subclasses: bool = True
    ) -> Handle[A]:
        """One handle that spreads calls over the matching online agents, and follows them as they come and go."""
        return self._caller.find(query_of(_type_name(type), capabilities, subclasses)).with_class(_class_in(type))

    async def discover(
        self,
        *,
        type: str | type[A] | None = None,
        capabilities: Sequence[str] = (),
        subclasses: bool = True,
        online: bool = False,
    ) -> list[Handle[A]]:
        """Handles of the matching agents that are not terminated, or with `online` of those that run now."""
        registry = self._exchange.registry
        found: list[Handle] = []
        async for page in registry.matching(query_of(_type_name(type), capabilities, subclasses)):
            records = await registry.online_of(page) if online else page
            found += [self._caller.handle(record["id"], record["type"]) for record in records]
        return [each.with_class(_class_in(type)) for each in sorted(found, key=lambda handle: handle.id)]

    def task(self, id: str) -> Task:
        """A task by its id, from any process."""
        return self._caller.task(id)

    async def wait(self) -> None:
        """Waits until the agents launched here have stopped. It raises as soon as one of them ends with an error.

        If a loop or a timer stopped its agent before anyone waited, the next wait raises that error.
        """
        error = self._loop_error
        while not error and (runs := list(self._runs)):
            await asyncio.wait([run.ended for run in runs], return_when=asyncio.FIRST_COMPLETED)
            error = next((run.error for run in runs if run.ended.done() and run.error), None)
        await yield_to_exit()
        if error:
            if error is self._loop_error:
                self._loop_error = None
            raise error

    async def close(self) -> None:
        """Stops the agents launched here, and fails the calls still open. It can be repeated.

        The last launched stops first, and agents whose launches overlapped stop together.
        """
        await asyncio.shield(self._begin_closing())
        await yield_to_exit()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _forget(self, run: AgentRun) -> None:
        del self._runs[run]
        self._loop_error = self._loop_error or run.loop_error

    def _begin_closing(self) -> asyncio.Task[None]:
        if not self._closing:
            self._closing = asyncio.create_task(self._close())
            self._closing.add_done_callback(lambda _: remove_host(self._begin_closing))
        return self._closing

    async def _close(self) -> None:
        runs = list(self._runs.items())
        for run, _ in runs:
            run.announce_stop()
        # As it stops, an agent may call those that had started before its launch began. So while the newest is
        # stopping, only those that started after its launch began may stop too.
        unasked = sorted(runs, key=lambda each: each[1].started)
        for newest, times in reversed(runs):
            while unasked and unasked[-1][1].started > times.began:
                unasked.pop()[0].stop("closed")
            await asyncio.wait([newest.ended])
        await self._exchange.close()


def _type_name(given: Any) -> Any:
    return type_of(given) if isinstance(given, type) else given


def _class_in(given: str | type[A] | None) -> type[A] | None:
    return given if isinstance(given, type) else None


def _stop_from_any_thread(run: AgentRun) -> Callable[[StopReason, bool | None], None]:
    loop, thread = asyncio.get_running_loop(), threading.get_ident()

    def stop(reason: StopReason, terminate: bool | None) -> None:
        if threading.get_ident() == thread:
            run.stop(reason, terminate)
        else:
            loop.call_soon_threadsafe(run.stop, reason, terminate)

    return stop


async def connect(
    servers: str | Sequence[str] | None = None,
    *,
    namespace: str | None = None,
    domain: str | None = None,
    limits: Limits | None = None,
    nats: Mapping[str, Any] | None = None,
    monitor: bool = True,
) -> Manager:
    """Connects to NATS. `nats` holds options of `nats.connect`, such as credentials and `tls`.

    `servers` defaults to `NATS_URL`, then to NATS's local address; `namespace` to `LYCEUM_NAMESPACE`, then "default".
    `domain` is the JetStream domain that holds the namespace, as seen from a leaf node, or else `LYCEUM_DOMAIN`.
    With `monitor` false, hosting agents starts no thread and no second connection, and the host has no lease.
    """
    subjects = Subjects((os.environ.get("LYCEUM_NAMESPACE") or "default") if namespace is None else namespace)
    options = dict(nats or {})
    prefix = options.get("inbox_prefix") or os.environ.get("NATS_INBOX_PREFIX") or "_INBOX"
    domain = os.environ.get("LYCEUM_DOMAIN") or None if domain is None else domain
    if domain is not None and not (isinstance(domain, str) and re.fullmatch(r"[^\s.*>]{1,255}", domain)):
        raise LyceumError("INVALID_ARGUMENT", 'domain must be the name of a JetStream domain, such as "hub".')
    inbox_prefix = prefix.decode() if isinstance(prefix, bytes) else prefix
    exchange = Exchange(subjects, limits or Limits(), inbox_prefix, domain)

    async def connect_again() -> Transport:
        transport = Transport(exchange.transport.limits, inbox_prefix, domain)
        await transport.open(servers, {**options, "name": f"{options.get('name', 'lyceum')} monitor"})
        return transport

    # A function among the options may not be safe to call from another thread.
    if monitor and not any(map(callable, options.values())):
        exchange.presence.use_monitor(connect_again)
    await exchange.transport.open(servers, options)
    try:
        await check_jetstream(exchange.transport)
    except LyceumError:
        await exchange.close()
        raise
    exchange.listen()
    return Manager(exchange)
