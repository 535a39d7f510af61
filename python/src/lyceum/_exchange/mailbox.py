"""An agent's own mailbox."""

from __future__ import annotations

import logging
import math
from collections import OrderedDict
from typing import TYPE_CHECKING

from .._errors import LyceumError, lost, not_online
from .._telemetry import report
from .._wire.envelope import FORMAT, Kind, Letter, encode_letter, read_letter
from .._wire.outcome import failed
from .._wire.value_writer import encode_value
from .incoming import Incoming
from .post import mailbox_full
from .registry import mailbox_key
from .store import Entry
from .subjects import token

if TYPE_CHECKING:
    from .port import Port

# How many taken letters are remembered, to know the second copy of one whose sender had to repeat it.
_REMEMBERED = 10_000


class Mailbox:
    def __init__(self, port: Port) -> None:
        self._port = port
        self._id = port.record["id"]
        self._store = port.exchange.mail
        self._key = mailbox_key(self._id, port.record["mailbox"])
        self._taken: OrderedDict[str, None] = OrderedDict()

    async def last_sequence(self) -> int:
        entry = await self._store.last(self._key)
        return entry.placed.sequence if entry else 0

    async def after(self, sequence: int) -> Entry | None:
        return await self._store.after(self._key, sequence)

    async def open(self, entry: Entry) -> Incoming | None:
        """Reads a letter, taking nothing. One that this release can't read is parked, since a later one may."""
        data = entry.data
        try:
            if (loaded := await self._store.load(entry)) is not None:
                data = loaded
                return Incoming(read_letter(data), entry.headers, entry.time)
        except LyceumError as error:
            if error.code not in ("PROTOCOL", "UNSERIALIZABLE"):
                raise
            await self._park(f"unreadable-{entry.placed.sequence}", error.message, data, entry)
        await self._store.remove(entry.placed)
        return None

    async def take(self, call: Incoming, entry: Entry) -> bool:
        """Deletes a letter before it runs, so that it runs at most once. False if it must not run."""
        if call.name in self._taken:
            await self._store.remove(entry.placed)
            return False
        # The word comes first, so that a letter never vanishes without one.
        if not call.one_way:
            self._port.session(call.sender).attach(call)
            call.send(Kind.TAKEN)
        try:
            removed = await self._store.remove(entry.placed, self._port.confirm)
        except LyceumError:
            call.detach()
            raise
        self._taken[call.name] = None
        if len(self._taken) > _REMEMBERED:
            self._taken.popitem(last=False)
        if removed and not call.withdrawn:
            return True
        # Its caller withdrew it and ignores this, or an earlier run took it at the last moment.
        call.answer(failed(lost(self._id, call.action)))
        return False

    async def refuse(self, call: Incoming, entry: Entry, error: LyceumError) -> None:
        """Fails a letter that must not be lost. It is parked unless its sender gets the answer."""
        told = False
        if not call.one_way:
            session = self._port.session(call.sender)
            session.send(Kind.TAKEN, call.number)
            session.send(Kind.FAILED, call.number, body=failed(error).body)
            told = await session.confirmed()
        if not told:
            await self._park(call.id, error.message, _letter_of(call), entry)
        await self._store.remove(entry.placed)

    async def hand_over(self, call: Incoming) -> None:
        """Stores a direct call that has not started, and tells its caller."""
        if call.terms.get("urgent") and not call.one_way:
            raise not_online(self._id)
        try:
            # The callers of a replaced run have gone on to the next, and this would come behind their later calls.
            await self._port.confirm()
            placed = await self._store.put(self._key, _letter_of(call), call.headers, confirm=self._port.confirm)
        except LyceumError as error:
            if error.code == "ID_TAKEN":
                raise lost(self._id, call.action) from None
            raise
        if isinstance(placed, str):
            raise mailbox_full(self._id)
        call.send(Kind.QUEUED, self._port.record["mailbox"], placed.sequence, placed.parts)
        call.detach()

    async def _park(self, id: str, reason: str, letter: bytes, entry: Entry) -> None:
        data = encode_value({"v": FORMAT, "id": id, "reason": reason, "letter": letter}, "letter", math.inf)
        await self._port.exchange.registry.store.put(f"parked.{token(self._id)}.{token(id)}", data, entry.headers)
        report(logging.ERROR, 'A call was set aside; "lyceum parked" lists and retries it', self._id, reason)


def _letter_of(call: Incoming) -> bytes:
    terms = call.terms.copy()
    terms.pop("timeout", None)
    terms.pop("after", None)
    if call.deadline is not None:
        terms["deadline"] = round(call.deadline * 1000)
    return encode_letter(Letter(call.sender, call.number, call.action, terms, call.body))
