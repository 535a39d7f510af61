"""Puts together what one manager needs to talk over NATS, and passes arriving packets to their channels."""

import asyncio
import re
import time
from itertools import count
from typing import Any

from .._wire.limits import Limits
from .channel.packet import BYE, is_bye
from .nats.jetstream import JetStream
from .nats.messages import is_bounce
from .nats.subjects import Subjects, random_name, token
from .nats.transport import Msg, Transport
from .outbound.call_router import CallRouter
from .outbound.caller_channel import CallerChannel
from .registry.agent_record import AgentQuery
from .registry.group import Group
from .registry.key_starter import KeyStarter
from .registry.presence import Presence
from .registry.registry import Registry
from .schedules.schedule_store import ScheduleStore
from .schedules.timers import Timers
from .services import ExchangeServices
from .storage.mail_store import MailStore
from .storage.stream_settings import registry_settings
from .storage.stream_store import StreamStore

_CLOSE_TIMEOUT = 2
# Each group takes a subscription or a few. Past this number, the one that was used least recently is dropped.
_MAX_GROUPS = 256
# After this manager's address, a subject has `router-generation.channel`, and on a bounce the packet's number.
_INBOUND = re.compile(r"(\d+)-\d+\.(\w+-\d+)(?:\.(\d+))?", re.ASCII)


class Exchange:
    """Owns the transport, the stores, and one call router for each agent that is being called."""

    def __init__(self, subjects: Subjects, limits: Limits, inbox_prefix: str, domain: str | None = None) -> None:
        self.name = random_name()
        self.peer = f"{token(inbox_prefix)}.{self.name}"
        self.subjects = subjects
        self.transport = Transport(limits, inbox_prefix, domain)
        jetstream = JetStream(self.transport)
        records = StreamStore(jetstream, subjects, "registry", registry_settings())
        self.mail = MailStore(jetstream, subjects)
        self.tasks = StreamStore(jetstream, subjects, "tasks")
        self.presence = Presence(jetstream, records, subjects, self.peer)
        self.registry = Registry(records, self.mail, self.presence)
        self.keys = KeyStarter(self.transport, subjects, self.registry)
        self.schedules = ScheduleStore(self.registry, Timers(jetstream, subjects, records.name))
        self.services = ExchangeServices(
            self.transport, subjects, self.peer, self.mail, self.registry, self.presence, self.keys
        )
        # The open channels of all routers, by the subject that each one's packets come on.
        self._channels: dict[str, CallerChannel] = {}
        # These two hold the same routers, by agent id and by the number in their address.
        self._routers: dict[str, CallRouter] = {}
        self._routers_by_number: dict[int, CallRouter] = {}
        self._router_numbers = count(1)
        self._groups: dict[str, Group] = {}
        self._unfinished: set[asyncio.Task[Any]] = set()
        self._hosting = False

    def listen(self) -> None:
        """Joins the namespace. It touches no stream, so a user who may only call can do it."""
        self.transport.subscribe(f"{self.subjects.peer(self.peer)}.>", self._receive, required=True)

    def router(self, id: str) -> CallRouter:
        """The router to an agent. One that has been idle is dropped, so don't keep it beyond a call."""
        if id not in self._routers:
            self.transport.check()
            router = CallRouter(self.services, self, id, next(self._router_numbers))
            self._routers[id] = self._routers_by_number[router.number] = router
            router.start()
        return self._routers[id]

    def known_type(self, id: str) -> str | None:
        """An agent's type, if a recent call has learned it."""
        return self._routers[id].type if id in self._routers else None

    def group(self, key: str, query: AgentQuery) -> Group:
        """The group of a query. `key` is any text that equal queries share. Don't keep the group beyond a call."""
        if key not in self._groups:
            self.transport.check()
            if len(self._groups) >= _MAX_GROUPS:
                min(self._groups.values(), key=lambda group: group.used_at).close()
            group = Group(self.transport, self.registry, query, self._heard_run, lambda: self._groups.pop(key))
            self._groups[key] = group
            group.start()
        self._groups[key].used_at = time.monotonic()
        return self._groups[key]

    def channel_opened(self, channel: CallerChannel) -> None:
        self._channels[channel.inbox] = channel

    def channel_closed(self, channel: CallerChannel) -> None:
        del self._channels[channel.inbox]

    def router_ended(self, router: CallRouter) -> None:
        if self._routers_by_number.pop(router.number, None):
            del self._routers[router.id]

    async def host(self) -> None:
        """Gets ready to host agents."""
        if not self._hosting:
            await self.presence.check_domain()
        await self.registry.store.keeper.ensure()
        await self.mail.keeper.ensure()
        if self._hosting:
            return
        await self.presence.announce()
        self._hosting = True

    def finish_later(self, task: asyncio.Task[Any]) -> None:
        """Gives work that nobody waits for a moment to finish when the exchange closes."""
        self._unfinished.add(task)
        task.add_done_callback(self._unfinished.discard)

    async def close(self) -> None:
        """Fails the calls that are still open. Mail stays in its mailboxes."""
        until = time.monotonic() + _CLOSE_TIMEOUT
        while self._unfinished and self.transport.connected and time.monotonic() < until:
            await asyncio.wait(self._unfinished, timeout=until - time.monotonic())
        for router in list(self._routers.values()):
            router.close_channels()
        self.presence.close()
        await self.transport.close()

    def _heard_run(self, id: str) -> str | None:
        return self._routers[id].heard_run if id in self._routers else None

    def _receive(self, message: Msg) -> None:
        subject = message.subject
        if channel := self._channels.get(subject):
            channel.receive(message)
            return
        found = _INBOUND.fullmatch(subject, len(self.subjects.peer(self.peer)) + 1)
        if not found:
            return
        number, name, packet = found.groups()
        if packet is not None:
            if is_bounce(message) and (channel := self._channels.get(subject.rpartition(".")[0])):
                channel.bounced(int(packet))
        elif router := self._routers_by_number.get(int(number)):
            router.receive_on_unknown_channel(name, message)
        elif not is_bye(message):
            # The router is gone, so tell the agent to close its end. A probe's reply subject is that end's subject.
            # It is checked first, so that a peer can't make this manager publish anywhere else.
            reply = message.reply
            if reply.startswith(f"{self.subjects.root}.call.") and reply.endswith(f".{name}"):
                self.transport.publish(reply, BYE)
