"""Everything that one manager sends to one agent."""

from __future__ import annotations

import asyncio
import math
import time
from collections import deque
from typing import TYPE_CHECKING

from .._errors import ErrorCode, LyceumError, lost, quote
from .._wire.envelope import Frame, Kind, encode_frame
from .._wire.outcome import Outcome
from .bus import Msg, Watcher
from .channel import BYE, is_bye, opens_channel
from .line import Line
from .locator import locate
from .outgoing import Outgoing, Stage
from .post import Post

if TYPE_CHECKING:
    from .exchange import Exchange

_IDLE = 10
# So many calls go to the mailbox before the agent is looked for again.
_MAIL_BATCH = 200


class Link(Watcher):
    """Keeps the calls in order, whichever way each has to go."""

    def __init__(self, exchange: Exchange, id: str, number: int) -> None:
        self.exchange = exchange
        self.id = id
        self.number = number
        self.subject = exchange.subjects.agent(id)
        # The calls that have not settled, in the order sent.
        self.calls: dict[int, Outgoing] = {}
        self.type: str | None = None
        # The agent must start this mail before the next direct call.
        self.last_mail = 0
        self._bus = exchange.bus
        self._waiting: deque[Outgoing] = deque()
        self._lines: dict[str, Line] = {}
        self._closed_lines: deque[str] = deque(maxlen=100)
        self._post = Post(self)
        # The line that takes new calls.
        self._current: Line | None = None
        # Counts closed lines. It is part of our address, so that the agent opens a new channel for the next.
        self._generation = 0
        self._routing: asyncio.Task[None] | None = None
        self._used_at = time.monotonic()
        self._bus.watchers.add(self)

    @property
    def address(self) -> str:
        return f"{self.exchange.peer}.{self.number}-{self._generation}"

    def send(self, call: Outgoing) -> None:
        if len(self.calls) >= self._bus.limits.max_pending:
            message = f"This manager has {len(self.calls)} calls unanswered at agent {quote(self.id)}."
            raise LyceumError("OVERLOADED", f"{message} Wait for some, or raise limits.max_pending.")
        self._used_at = time.monotonic()
        self.calls[call.number] = call
        if self._current and not self._routing and self._bus.connected:
            self._direct(call, self._current)
        else:
            self._waiting.append(call)
            self._start_routing()

    def cancel(self, call: Outgoing, code: ErrorCode) -> None:
        """Forgets a call whose caller gave up, and stops it wherever it is."""
        stage, line = call.stage, call.line
        if not self.finish(call, "withdrawn"):
            return
        if line:
            if stage == "direct":
                line.channel.withdraw(call.packet)
            line.channel.send(encode_frame(Kind.CANCEL, call.number, code))
        elif stage != "waiting":
            self._post.withdraw(call.number, call.posted.placed if call.posted else None)
            if stage == "posting" and self._routing:
                self.exchange.finish_later(self._routing)

    def finish(self, call: Outgoing, stage: Stage = "settled") -> bool:
        """Takes a call off the link. False if it was off already."""
        if not self.calls.pop(call.number, None):
            return False
        self.move(call, stage)
        return True

    def fail(self, call: Outgoing, error: LyceumError) -> None:
        if self.finish(call):
            # Each caller gets an error of its own, since its traceback is added to it.
            call.fail(LyceumError(error.code, error.message))

    def move(self, call: Outgoing, stage: Stage, line: Line | None = None) -> None:
        if call.line:
            call.line.open -= 1
        if line:
            line.open += 1
        call.stage, call.line = stage, line

    def knock(self, name: str, message: Msg) -> None:
        """A packet on a channel that has no line yet. An agent that takes our mail opens one by itself."""
        if name not in self._closed_lines and opens_channel(message):
            self._line(name, message.subject).channel.receive(message)
        elif not is_bye(message):
            self._bus.publish(f"{self.subject}.{name}", BYE)

    def receive(self, line: Line, frame: Frame, whole: bool) -> None:
        call = self.calls.get(frame.call)
        if frame.kind == Kind.CLOSING:
            self._closing(line, frame.detail(0))
        elif frame.kind == Kind.QUEUED:
            self._post.adopt(call, frame)
        elif not call:
            if frame.kind == Kind.TAKEN and self._post.was_withdrawn(frame.call):
                line.channel.send(encode_frame(Kind.CANCEL, frame.call, "CANCELLED"))
        elif not whole:
            self.cancel(call, "TOO_LARGE")
            message = f"The answer of agent {quote(self.id)} is over this manager's limits.max_value_bytes. Raise that."
            call.fail(LyceumError("TOO_LARGE", message))
        elif frame.kind in (Kind.RESULT, Kind.THROWN, Kind.FAILED):
            if frame.kind != Kind.FAILED and call.stage == "direct" and not call.terms.get("quiet"):
                line.answered(call)
            self.finish(call)
            call.settle(Outcome(Kind(frame.kind), frame.body))
        elif frame.kind == Kind.TAKEN:
            self.move(call, "taken", line)
        else:
            call.receive(frame)

    def depends_on(self, line: Line) -> bool:
        """Whether giving up this line could leave a call in doubt, or let a later one overtake it."""
        return line.held > 0 or any(
            call.stage != "direct" or call.packet < line.channel.first_undelivered
            for call in self.calls.values()
            if call.stage != "waiting" and call.line in (line, None)
        )

    def lose(self, line: Line) -> None:
        """The run at the other end of a line is gone."""
        if not self._close(line):
            return
        undelivered = []
        for call in [call for call in self.calls.values() if call.line is line]:
            if call.stage == "taken":
                self._post.orphaned(call)
            elif call.packet >= line.channel.first_undelivered:
                undelivered.append(call)
            else:
                self.fail(call, lost(self.id, call.action))
        self._resend(undelivered)

    def tick(self, now: float) -> None:
        for line in list(self._lines.values()):
            line.tick(now)
        self._post.tick(now)
        if self.calls or self._routing:
            self._used_at = now
        if now - self._used_at >= _IDLE and all(
            line.channel.sent == line.channel.acknowledged for line in self._lines.values()
        ):
            self._end()

    def reconnected(self) -> None:
        for line in self._lines.values():
            line.channel.reconnected()
        self._post.reconnected()

    def denied(self, subject: str, error: LyceumError) -> None:
        if subject.startswith(f"{self.subject.lower()}."):
            self.failed(error)

    def failed(self, error: LyceumError) -> None:
        for call in list(self.calls.values()):
            fate = "was not sent" if call.stage == "waiting" else "may still run"
            which = f"The call to {quote(call.action)} of agent {quote(self.id)}"
            self.fail(call, LyceumError(error.code, f"{error.message} {which} {fate}."))
        self._end()

    def hang_up(self) -> None:
        for line in list(self._lines.values()):
            self._close(line)

    def _end(self) -> None:
        self.hang_up()
        self._bus.watchers.discard(self)
        self.exchange.drop_link(self)

    def _direct(self, call: Outgoing, line: Line) -> None:
        terms = call.terms.copy()
        if call.deadline is not None:
            terms["timeout"] = max(0, math.ceil((call.deadline - time.time()) * 1000))
        if self.last_mail > line.after:
            terms["after"] = call.after = self.last_mail
        frame = encode_frame(Kind.CALL, call.number, call.action, *([terms] if terms else []), body=call.body)
        call.packet = line.channel.send(frame, call.headers)
        self.move(call, "direct", line)
        call.sent(self.type or "Agent")

    def _resend(self, calls: list[Outgoing]) -> None:
        """Puts calls that certainly did not run ahead of those that wait."""
        for call in calls:
            self.move(call, "waiting")
        self._waiting.extendleft(reversed(calls))
        self._start_routing()

    def _start_routing(self) -> None:
        if self._waiting and not self._routing:
            self._routing = self._bus.spawn(self._route())

    def _has_waiting(self) -> bool:
        while self._waiting and self._waiting[0].stage != "waiting":
            self._waiting.popleft()
        return bool(self._waiting)

    async def _route(self) -> None:
        """Sends the waiting calls, one step at a time, since each step may change where the next must go."""
        while self._has_waiting():
            try:
                if not self._bus.connected:
                    await self._bus.ready()
                elif self._current:
                    self._direct(self._waiting.popleft(), self._current)
                else:
                    await self._locate()
            except Exception as error:
                failure = error if isinstance(error, LyceumError) else LyceumError("PROTOCOL", repr(error))
                while self._waiting:
                    self.fail(self._waiting.popleft(), failure)
        self._routing = None

    async def _locate(self) -> None:
        address = self.address
        place = await locate(self.exchange, self.id, address)
        if not place or not self._has_waiting():
            return
        self.type = place.type
        if not place.channel:
            for _ in range(min(len(self._waiting), _MAIL_BATCH)):
                if self._has_waiting():
                    await self._post.put(self._waiting.popleft(), place)
        elif place.channel in self._closed_lines:
            self._generation += 1
        else:
            line = self._line(place.channel, f"{self.exchange.subjects.peer(address)}.{place.channel}")
            # Word of a stop may be read before the welcome that came just ahead of it.
            if not line.closing:
                self._current = line

    def _closing(self, line: Line, last_taken: int) -> None:
        """The agent is stopping, and took no call after this packet."""
        line.closing, line.held = True, 0
        if self._current is line:
            self._current = None
        direct = [call for call in self.calls.values() if call.stage == "direct" and call.line is line]
        self._resend([call for call in direct if call.packet > last_taken])

    def _line(self, name: str, inbox: str) -> Line:
        if name not in self._lines:
            self._lines[name] = self.exchange.lines[inbox] = Line(self, name, inbox)
        return self._lines[name]

    def _close(self, line: Line) -> bool:
        if not self._lines.pop(line.name, None):
            return False
        del self.exchange.lines[line.inbox]
        self._closed_lines.append(line.name)
        self._generation += 1
        if self._current is line:
            self._current = None
        line.channel.close()
        return True
