"""The agents that match a query, kept up to date without asking each of them.

The members are read once. Storing an index entry is publishing a message, so a plain subscription then hears of those
that arrive. It can be denied, or miss a message, so a group that is in use also looks now and then for entries newer
than those it knows. Members that leave are noticed when a call is about to go to them.
"""

import asyncio
import hashlib
import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ..._errors import LyceumError
from ..nats.transport import Msg, Transport, TransportWatcher
from .agent_index import id_in, index_filters, matches
from .agent_record import AgentQuery, AgentRecord, ending_of, run_of
from .registry import Registry

# For this many seconds, a run that was found there is taken to be there still.
_TRUSTED = 1
# While a group is in use, it looks this often for what it may have missed, or more often if it has reason to.
_CALM_INTERVAL, _ALERT_INTERVAL = 10, 1
# A run that has gone missing may only be reconnecting, and is a reason to look often for this long.
_RETURN_EXPECTED = 30
# How long calls wait for the record of a newcomer, although other members are online.
_NEWCOMER_WAIT = 0.25
# After this many members in a row were not there, all are pinged at once.
_MISSES_IN_A_ROW = 3
_IDLE = 300


@dataclass(eq=False, slots=True)
class Member:
    """An agent in a group. A new run, or the end of one, makes a new member."""

    record: AgentRecord
    found_at: float = -math.inf
    unknown_actions: set[str] = field(default_factory=set)
    described_actions: set[str] | None = None
    """The actions that its run has said it has, if it was asked."""

    @property
    def takes_mail(self) -> bool:
        """Whether mail for it can expect a next run."""
        return not (self.record.get("ephemeral") or ending_of(self.record).get("gaveUp"))

    @property
    def identity(self) -> tuple[str | None, str, bool]:
        return run_of(self.record), self.record["type"], self.takes_mail


Suits = Callable[[Member], bool]


def _weight(name: str, member: Member) -> bytes:
    return hashlib.sha256(f"{name}\n{member.record['id']}".encode()).digest()[:4]


class Group(TransportWatcher):
    """`heard_run` gives the run of an agent that has just been heard. `ended` is told when the group closes."""

    def __init__(
        self,
        transport: Transport,
        registry: Registry,
        query: AgentQuery,
        heard_run: Callable[[str], str | None],
        ended: Callable[[], object],
    ) -> None:
        self.used_at = time.monotonic()
        self._transport = transport
        self._registry = registry
        self._query = query
        self._heard_run = heard_run
        self._ended = ended
        self._members: dict[str, Member] = {}
        # The members whose record names a run that was not there.
        self._absent: set[Member] = set()
        # Worked out when it is needed, and dropped at each change.
        self._online: list[Member] | None = None
        # For each filter of the index, the sequence number up to which its entries are accounted for.
        self._read_through = dict.fromkeys(index_filters(query), 0)
        self._subjects = [f"{registry.store.root}.{filter}" for filter in self._read_through]
        self._unsubscribes: list[Callable[[], None]] = []
        self._notices: Literal["heard", "denied"] = "heard"
        # The ids whose records must be read again, and what the next update must do before that.
        self._changed: set[str] = set()
        self._due: Literal["load", "look", "nothing"] = "load"
        # Updates run one after another. Those who ask for one before the next has begun share it.
        self._last_update: asyncio.Task[None] | None = None
        self._next_update: asyncio.Task[None] | None = None
        # Since when word of a newcomer has been waiting for its record.
        self._behind_since: float | None = None
        self._looked_at = self._missed_at = -math.inf
        self._turn = random.randrange(1024)

    def start(self) -> None:
        self._transport.watchers.add(self)
        self._unsubscribes = [self._transport.subscribe(subject, self._arrived) for subject in self._subjects]

    def close(self) -> None:
        self._transport.watchers.discard(self)
        for unsubscribe in self._unsubscribes:
            unsubscribe()
        self._ended()

    def tick(self, now: float) -> None:
        if now - self.used_at > _IDLE:
            self.close()

    def reconnected(self) -> None:
        # The store may have been restored meanwhile, so its sequence numbers say nothing of what was missed.
        self._due, self._looked_at = "load", -math.inf

    def denied(self, subject: str, error: LyceumError) -> None:
        if subject in map(str.lower, self._subjects):
            self._notices = "denied"

    @property
    def online(self) -> Sequence[Member]:
        """The members that are online as far as is known."""
        if self._online is None:
            self._online = [each for each in self._members.values() if run_of(each.record) and each not in self._absent]
        return self._online

    def next_of(self, members: Sequence[Member], suits: Suits, name: str | None) -> Member | None:
        """The suitable one among these members whose turn it is.

        A call with a `name` goes to the same agent each time, as far as possible, since only that agent can tell that
        it is a repeat. TypeScript picks the same one.
        """
        if name is not None:
            return min(filter(suits, members), key=lambda member: _weight(name, member), default=None)
        for _ in members:
            self._turn += 1
            if suits(member := members[self._turn % len(members)]):
                return member
        return None

    async def online_member(self, suits: Suits, name: str | None) -> Member | None:
        """A suitable member whose run is there. Before it gives up, it makes sure that nobody was missed."""
        await self._use()
        looked, misses = False, 0
        while (member := self.next_of(self.online, suits, name)) or not looked:
            if not member:
                await self._wait(self._look())
                looked = True
            elif self._is_trusted(member) or await self._check([member]):
                return member
            elif (misses := misses + 1) == _MISSES_IN_A_ROW:
                await self._check(self.online)
        return None

    async def stored_member(self, suits: Suits, name: str | None = None) -> Member | None:
        """A suitable member, online or not, whose record is still as the group knows it."""
        while member := self.next_of(list(self._members.values()), suits, name):
            await self._wait(self.reread([member]))
            if self._has(member):
                return member
        return None

    async def has_online(self) -> bool:
        await self._wait(self._look())
        while self.online:
            if await self._check(self.online[:1]):
                return True
        return False

    def reread(self, members: Sequence[Member]) -> asyncio.Task[None]:
        """Reads these members' records again. One that has changed is replaced by a new member, or removed."""
        for member in members:
            member.found_at = -math.inf
            self._changed.add(member.record["id"])
        return self._update()

    async def _use(self) -> None:
        now = time.monotonic()
        alert = self._notices == "denied" or now - self._missed_at < _RETURN_EXPECTED
        if now - self._looked_at > (_ALERT_INTERVAL if alert else _CALM_INTERVAL):
            self._look()
        if self._last_update and self._behind_since and (wait := self._behind_since + _NEWCOMER_WAIT - now) > 0:
            await asyncio.wait([self._last_update], timeout=wait)

    def _has(self, member: Member) -> bool:
        return self._members.get(member.record["id"]) is member

    def _is_trusted(self, member: Member) -> bool:
        heard = self._heard_run(member.record["id"]) == run_of(member.record)
        return heard or time.monotonic() - member.found_at < _TRUSTED

    async def _check(self, members: Sequence[Member]) -> bool:
        """Pings these members, and tells whether all were there. The others have stopped, moved or died."""
        present = {record["id"] for record in await self._registry.online_of([each.record for each in members])}
        for member in members:
            member.found_at = time.monotonic()
        if missing := [each for each in members if each.record["id"] not in present]:
            self._absent.update(filter(self._has, missing))
            self._online = None
            self.reread(missing)
        return not missing

    def _arrived(self, notice: Msg) -> None:
        self._changed.add(id_in(notice.subject))
        self._behind_since = self._behind_since or time.monotonic()
        self._update()

    def _look(self) -> asyncio.Task[None]:
        """Once this is done, the group has every agent that was launched or registered before."""
        if self._due == "nothing":
            self._due = "look"
        self._looked_at = time.monotonic()
        return self._update()

    async def _wait(self, update: asyncio.Task[None]) -> None:
        """Cancelling this leaves the update to the others who share it."""
        await asyncio.wait([update])
        self._transport.check()
        update.result()

    def _update(self) -> asyncio.Task[None]:
        if not self._next_update:
            self._next_update = self._last_update = self._transport.spawn(self._do_what_is_due(self._last_update))
        return self._next_update

    async def _do_what_is_due(self, earlier: asyncio.Task[None] | None) -> None:
        if earlier:
            await asyncio.wait([earlier])
        self._next_update = None
        due, self._due = self._due, "nothing"
        try:
            if due == "load":
                await self._load()
            elif due == "look":
                await self._catch_up()
                await self._find_returned()
            await self._read_changed()
        except LyceumError:
            if due == "load":
                self._due = due
            raise
        if not self._changed:
            self._behind_since = None

    async def _load(self) -> None:
        self._read_through = dict.fromkeys(self._read_through, await self._registry.pages.last_sequence())
        self._members = {
            record["id"]: Member(record) async for page in self._registry.matching(self._query) for record in page
        }
        self._absent, self._online = set(), None

    async def _catch_up(self) -> None:
        for filter, through in self._read_through.items():
            last = await self._registry.store.last(filter)
            if last and last.position.sequence > through:
                async for keys in self._registry.pages.scan(filter, through + 1, last.position.sequence):
                    self._changed.update(map(id_in, keys))
                self._read_through[filter] = last.position.sequence

    async def _find_returned(self) -> None:
        """A host that reconnects writes nothing, so one absent member of each host is pinged."""
        by_host: dict[str, list[Member]] = {}
        for member in self._absent:
            by_host.setdefault(member.record["owner"]["peer"], []).append(member)
        for record in await self._registry.online_of([random.choice(each).record for each in by_host.values()]):
            self._absent.difference_update(by_host[record["owner"]["peer"]])
            self._online = None

    async def _read_changed(self) -> None:
        ids, self._changed = self._changed, set()
        try:
            records = await self._registry.read_many(list(ids))
        except LyceumError:
            self._changed |= ids
            raise
        found = {record["id"]: Member(record) for record in records if matches(record, self._query)}
        for id in ids:
            old, new = self._members.get(id), found.get(id)
            if old and new and old.identity == new.identity:
                if old in self._absent:
                    self._missed_at = time.monotonic()
                continue
            if old:
                self._absent.discard(self._members.pop(id))
            if new:
                self._members[id] = new
            self._online = None
