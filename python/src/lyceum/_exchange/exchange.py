"""One manager's part in a namespace."""

import asyncio
import re
import time
from itertools import count
from typing import Any

from .._limits import Limits
from .bus import Bus, Msg, is_bounce
from .channel import BYE, is_bye
from .jetstream import JetStream
from .line import Line
from .link import Link
from .presence import Presence
from .registry import Registry
from .store import Store
from .subjects import Subjects, random_name, token

_FAREWELL = 2
# Below our address come `link-generation.channel`, and on a bounce the packet's number.
_INBOUND = re.compile(r"(\d+)-\d+\.(\w+-\d+)(?:\.(\d+))?", re.ASCII)


class Exchange:
    """Its links to agents, and the stores that all share."""

    def __init__(self, subjects: Subjects, limits: Limits, inbox_prefix: str) -> None:
        self.name = random_name()
        self.peer = f"{token(inbox_prefix)}.{self.name}"
        self.subjects = subjects
        self.bus = Bus(limits, inbox_prefix)
        jetstream = JetStream(self.bus)
        records, self.mail, self.tasks = (Store(jetstream, subjects, name) for name in ("registry", "mail", "tasks"))
        self.presence = Presence(jetstream, records, subjects, self.peer)
        self.registry = Registry(records, self.mail, self.presence)
        # The open lines, by the subject that each one's packets come on.
        self.lines: dict[str, Line] = {}
        self.links: dict[str, Link] = {}
        self._links_by_number: dict[int, Link] = {}
        self._link_numbers = count(1)
        self._unfinished: set[asyncio.Task[Any]] = set()
        self._hosting = False

    def listen(self) -> None:
        """Joins the namespace. It touches no stream, so a user who may only call can do it."""
        self.bus.subscribe(f"{self.subjects.peer(self.peer)}.>", self._receive, vital=True)

    def link(self, id: str) -> Link:
        """The link to an agent. One that has been idle is dropped, so don't keep it beyond a call."""
        if id not in self.links:
            self.bus.check()
            link = Link(self, id, next(self._link_numbers))
            self.links[id] = self._links_by_number[link.number] = link
        return self.links[id]

    def drop_link(self, link: Link) -> None:
        if self._links_by_number.pop(link.number, None):
            del self.links[link.id]

    async def host(self) -> None:
        """Gets ready to host agents."""
        if self._hosting:
            return
        await self.registry.store.create({"max_msgs_per_subject": 1, "allow_msg_ttl": True, "max_consumers": 100_000})
        call = f"{self.subjects.root}.call.{{{{wildcard(1)}}}}"
        await self.mail.create(
            {
                "max_msgs_per_subject": 100_000,
                "discard": "new",
                "discard_new_per_subject": True,
                "duplicate_window": 120 * 10**9,
                "republish": {"src": f"{self.mail.root}.box.*.*", "dest": call, "headers_only": True},
            }
        )
        await self.presence.announce()
        self._hosting = True

    def finish_later(self, task: asyncio.Task[Any]) -> None:
        """Gives work that nobody waits for a moment to finish when the exchange closes."""
        self._unfinished.add(task)
        task.add_done_callback(self._unfinished.discard)

    async def close(self) -> None:
        """Fails the calls that are still open. Mail stays in its mailboxes."""
        until = time.monotonic() + _FAREWELL
        while self._unfinished and self.bus.connected and time.monotonic() < until:
            await asyncio.wait(self._unfinished, timeout=until - time.monotonic())
        for link in list(self.links.values()):
            link.hang_up()
        self.presence.close()
        await self.bus.close()

    def _receive(self, message: Msg) -> None:
        subject = message.subject
        if line := self.lines.get(subject):
            line.channel.receive(message)
            return
        found = _INBOUND.fullmatch(subject, len(self.subjects.peer(self.peer)) + 1)
        if not found:
            return
        number, channel, packet = found.groups()
        if packet is not None:
            if is_bounce(message) and (line := self.lines.get(subject.rpartition(".")[0])):
                line.bounced(int(packet))
        elif link := self._links_by_number.get(int(number)):
            link.knock(channel, message)
        elif not is_bye(message):
            # A probe names the channel's subject for its bounce. It is obeyed only if it is a channel of this namespace.
            reply = message.reply
            if reply.startswith(f"{self.subjects.root}.call.") and reply.endswith(f".{channel}"):
                self.bus.publish(reply, BYE)
