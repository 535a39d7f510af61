"""A link's calls that go by mailbox."""

from __future__ import annotations

import json
import logging
import time
from typing import TYPE_CHECKING

from .._errors import LyceumError, lost, not_online, quote, terminated
from .._telemetry import log, report
from .._wire.envelope import FORMAT, Frame, Letter, encode_letter
from .._wire.outcome import DONE
from .locator import Place
from .outgoing import Outgoing, Posted
from .registry import Record, ending_of, mailbox_key
from .store import Placed

if TYPE_CHECKING:
    from .link import Link

_CHECK_EVERY = 0.5
_LONG_WAIT = 10
_REMEMBER_WITHDRAWN = 10


def mailbox_full(id: str) -> LyceumError:
    return LyceumError("OVERLOADED", f"The mailbox of agent {quote(id)} is full. Run the agent so that it empties.")


class Post:
    """Stores letters, and watches them until an agent takes them."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._exchange = link.exchange
        self._bus = link.exchange.bus
        # Calls that were cancelled as an agent may have been taking them, and when.
        self._withdrawn: dict[int, float] = {}
        self._checking = False
        self._checked_at = time.monotonic()
        self._reported_wait = False
        self._owner_missing_since: float | None = None

    async def put(self, call: Outgoing, place: Place) -> None:
        link, terms, ending = self._link, call.terms.copy(), ending_of(place.record)
        if terms.get("urgent") or (ending.get("gaveUp") and not terms.get("oneWay")):
            link.fail(call, not_online(link.id, ending))
            return
        if call.deadline is not None:
            terms["deadline"] = round(call.deadline * 1000)
        letter = encode_letter(Letter(link.address, call.number, call.action, terms, call.body))
        link.move(call, "posting")
        call.sent(place.type)
        try:
            placed = await self._exchange.mail.put(mailbox_key(link.id, place.mailbox), letter, call.headers)
        except LyceumError as error:
            link.fail(call, error)
            return
        if isinstance(placed, str):
            link.fail(call, mailbox_full(link.id))
        else:
            self._posted(call, place.mailbox, placed)

    def adopt(self, call: Outgoing | None, frame: Frame) -> None:
        """The agent moved a direct call to its mailbox. One that is no longer here was cancelled meanwhile."""
        placed = Placed(int(frame.detail(1)), frame.detail(2))
        if call:
            self._posted(call, str(frame.detail(0)), placed)
        else:
            self.withdraw(frame.call, placed)

    def withdraw(self, call: int, placed: Placed | None) -> None:
        """Takes back the letter of a cancelled call. One that is still being stored is taken back afterwards."""
        self._withdrawn[call] = time.monotonic()
        if placed:
            self._exchange.finish_later(self._bus.spawn(self._remove(placed)))

    def was_withdrawn(self, call: int) -> bool:
        return self._withdrawn.pop(call, None) is not None

    def orphaned(self, call: Outgoing) -> None:
        """The run that took this letter is gone. Whether the letter is still there tells what to do."""
        if not call.posted:
            self._link.fail(call, lost(self._link.id, call.action))
            return
        call.posted.orphaned = True
        self._link.move(call, "mailbox")
        self._checked_at = 0

    def reconnected(self) -> None:
        self._owner_missing_since = None
        for _, posted in self._mailed():
            posted.gone_since = None

    def tick(self, now: float) -> None:
        if self._checking or now - self._checked_at < _CHECK_EVERY:
            return
        self._checked_at = now
        self._withdrawn = {call: at for call, at in self._withdrawn.items() if now - at < _REMEMBER_WITHDRAWN}
        if self._mailed():
            self._checking = True
            self._bus.spawn(self._check())
        else:
            self._reported_wait = False

    async def _remove(self, placed: Placed) -> None:
        try:
            await self._exchange.mail.remove(placed)
        except LyceumError as error:
            report(
                logging.WARNING,
                "A cancelled call could not be taken out of the mailbox, and may still run",
                None,
                error,
            )

    def _posted(self, call: Outgoing, mailbox: str, placed: Placed) -> None:
        link = self._link
        link.last_mail = max(link.last_mail, placed.sequence)
        call.posted = Posted(placed, mailbox, time.monotonic())
        if call.stage == "withdrawn":
            self.withdraw(call.number, placed)
        elif call.stage in ("posting", "direct"):
            call.queued()
            link.move(call, "mailbox")
            if call.terms.get("oneWay") and link.finish(call):
                call.settle(DONE)

    def _mailed(self) -> list[tuple[Outgoing, Posted]]:
        return [(call, call.posted) for call in self._link.calls.values() if call.stage == "mailbox" and call.posted]

    async def _check(self) -> None:
        # A check that fails is made again, and a server that stays away fails the calls through the link.
        try:
            await self._find_gone(await self._check_record())
        finally:
            self._checking = False
            self._checked_at = time.monotonic()

    async def _check_record(self) -> Record | None:
        link, started_at = self._link, time.monotonic()
        record = await self._exchange.registry.read(link.id)
        abandoned, ending = await self._is_abandoned(record), ending_of(record)
        mailbox = record["mailbox"] if record and record["status"] != "terminated" else None
        oldest = started_at
        for call, posted in self._mailed():
            oldest = min(oldest, posted.since)
            # A call that an agent had taken is not among the mail that termination deleted.
            if posted.since > started_at or posted.orphaned:
                continue
            if posted.mailbox != mailbox:
                link.fail(call, terminated(link.id, ending))
            elif abandoned or ending.get("gaveUp"):
                link.cancel(call, "CANCELLED")
                call.fail(_never_again(link.id) if abandoned else not_online(link.id, ending))
        online = record is not None and record["status"] == "online"
        if started_at - oldest > _LONG_WAIT and not self._reported_wait:
            self._reported_wait = True
            fields = {"lyceum.call.target": link.id, "lyceum.call.mailbox_ms": round((started_at - oldest) * 1000)}
            where = "in the mailbox of a busy agent" if online else "for an agent that is offline"
            log.warning("Calls are waiting %s: %s", where, quote(link.id), extra=fields)
        # The server's own word of new mail is not repeated if it gets lost.
        if online:
            self._bus.publish(link.subject, json.dumps({"v": FORMAT, "mail": link.last_mail}).encode())
        return record

    async def _is_abandoned(self, record: Record | None) -> bool:
        ephemeral = record is not None and record["status"] == "online" and record.get("ephemeral")
        if not ephemeral or await self._exchange.registry.is_online(record):
            self._owner_missing_since = None
            return False
        self._owner_missing_since = self._owner_missing_since or time.monotonic()
        return time.monotonic() - self._owner_missing_since > self._bus.limits.reconnect_grace

    async def _find_gone(self, record: Record | None) -> None:
        """Letters are taken oldest first, so the search ends at the first one that is still there."""
        found, owner, presence = False, record.get("owner") if record else None, None
        for call, posted in self._mailed():
            if call.stage != "mailbox" or (found and posted.gone_since is None and not posted.orphaned):
                continue
            if await self._exchange.mail.at(posted.placed.sequence):
                found, posted.gone_since, posted.orphaned = True, None, False
                continue
            # Whoever took it says so before deleting it. That word gets the time of a reconnect to arrive, and a blocked
            # process can't repeat it.
            if owner and not presence:
                presence = await self._exchange.presence.of(owner["peer"], owner["run"])
            if posted.gone_since is None or presence == "busy":
                posted.gone_since = time.monotonic()
            overdue = time.monotonic() - posted.gone_since >= self._bus.limits.reconnect_grace
            if call.stage == "mailbox" and (overdue or posted.orphaned):
                self._link.fail(call, lost(self._link.id, call.action))


def _never_again(id: str) -> LyceumError:
    message = f"The process of agent {quote(id)} is gone, and nobody will run it again."
    return LyceumError("AGENT_OFFLINE", f"{message} Launch a new agent; a chosen id keeps mail for the next run.")
