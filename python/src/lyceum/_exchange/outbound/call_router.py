"""Routes all that one manager sends to one agent, and keeps it in order.

A call goes on a channel while the agent is online, and to its mailbox while it is not or if the call is durable. When a
channel ends, the calls that certainly did not run are routed again, and the plain ones that may have run fail.
"""

import asyncio
import math
import time
from collections import deque
from typing import Any, Protocol

from ..._errors import CancelCode, LyceumError, quote
from ..._wire.envelope import Frame, Kind, encode_frame
from ..._wire.outcome import Outcome
from ..channel.packet import BYE, is_bye, opens_channel
from ..nats.transport import Msg, TransportWatcher
from ..registry.agent_errors import lost
from ..services import ExchangeServices
from .agent_locator import AgentLocation, locate_agent, mailbox_location
from .caller_channel import CallerChannel
from .mailbox_sender import MailboxSender
from .mailbox_watcher import MailboxWatcher
from .open_calls import OpenCalls
from .outgoing_call import OutgoingCall

# A router with nothing to do for this many seconds ends.
_IDLE = 10
# So many calls go to the mailbox before the agent is looked for again.
_MAIL_BATCH = 200
# An agent that was heard within this many seconds still runs, so the registry need not be asked.
_RECENTLY_HEARD = 1


class RouterObserver(Protocol):
    """What a router tells the exchange, which passes arriving packets to the open channels."""

    def channel_opened(self, channel: CallerChannel) -> None: ...

    def channel_closed(self, channel: CallerChannel) -> None: ...

    def router_ended(self, router: "CallRouter") -> None: ...

    def finish_later(self, task: asyncio.Task[Any]) -> None: ...


class CallRouter(TransportWatcher):
    def __init__(self, services: ExchangeServices, owner: RouterObserver, id: str, number: int) -> None:
        self.id = id
        self.number = number
        # Where the agent was last found.
        self._location: AgentLocation | None = None
        self._services = services
        self._transport = services.transport
        self._owner = owner
        self._subject = services.subjects.agent(id)
        self._calls = OpenCalls()
        self._channels: dict[str, CallerChannel] = {}
        # The names of recently closed channels, so that a late packet does not open one again.
        self._closed_channels: deque[str] = deque(maxlen=100)
        self._mailbox_sender = MailboxSender(services, id, self._calls, owner.finish_later)
        self._mailbox_watcher = MailboxWatcher(services, id, self._calls, self)
        # The channel that takes new calls. Its state is always "open".
        self._current: CallerChannel | None = None
        # Counts closed channels. It is part of our address, so that the agent opens a new channel after each.
        self._generation = 0
        # The one task that sends the waiting calls. While it exists, new calls wait too, so that none overtakes.
        self._routing: asyncio.Task[None] | None = None
        self._used_at = time.monotonic()

    @property
    def type(self) -> str | None:
        return self._location.type if self._location else None

    @property
    def last_mail(self) -> int:
        return self._mailbox_sender.last_mail

    @property
    def heard_run(self) -> str | None:
        """The run that takes calls now, if it has just been heard."""
        if self._current and time.monotonic() - self._current.heard_at < _RECENTLY_HEARD:
            return self._current.name.partition("-")[0]
        return None

    def start(self) -> None:
        self._transport.watchers.add(self)

    def send(self, call: OutgoingCall) -> None:
        if len(self._calls) >= self._transport.limits.max_pending:
            message = f"This manager has {len(self._calls)} calls unanswered at agent {quote(self.id)}."
            raise LyceumError("OVERLOADED", f"{message} Wait for some, or raise limits.max_pending.")
        self._used_at = time.monotonic()
        self._calls.add(call)
        if self._current and not self._routing and self._transport.connected and not call.durable:
            self._send_direct(call, self._current)
        else:
            self._calls.enqueue(call)
            self._start_routing()

    def cancel(self, call: OutgoingCall, code: CancelCode) -> None:
        """Forgets a call whose caller gave up, and stops it wherever it is."""
        stage, channel = call.stage, call.channel
        if not self._calls.finish(call, "withdrawn"):
            return
        if channel:
            if stage == "direct":
                channel.withdraw(call.packet)
            channel.send(encode_frame(Kind.CANCEL, call.number, code))
        elif stage != "waiting":
            self._mailbox_sender.withdraw(call.number, call.mailed.position if call.mailed else None)
            if stage == "storing" and self._routing:
                self._owner.finish_later(self._routing)

    def resend(self, calls: list[OutgoingCall]) -> None:
        """Sends calls again, ahead of those that wait. They must certainly not have run, or be safe to repeat."""
        self._calls.requeue(calls)
        self._start_routing()

    def receive_on_unknown_channel(self, name: str, message: Msg) -> None:
        """An agent that takes our mail opens a channel by itself. Any other stray packet is answered with a BYE."""
        if name not in self._closed_channels and opens_channel(message):
            self._channel_named(name, message.subject).receive(message)
        elif not is_bye(message):
            self._transport.publish(f"{self._subject}.{name}", BYE)

    def receive(self, channel: CallerChannel, frame: Frame, whole: bool) -> None:
        call = self._calls.get(frame.call)
        if frame.kind == Kind.CLOSING:
            self._agent_stopping(channel, frame.detail(0))
        elif frame.kind == Kind.QUEUED:
            self._mailbox_sender.moved_by_agent(call, frame)
        elif not call:
            if frame.kind == Kind.TAKEN and self._mailbox_sender.was_withdrawn(frame.call):
                channel.send(encode_frame(Kind.CANCEL, frame.call, "CANCELLED"))
        elif not whole:
            self.cancel(call, "TOO_LARGE")
            message = f"The answer of agent {quote(self.id)} is over this manager's limits.max_value_bytes. Raise that."
            call.fail(LyceumError("TOO_LARGE", message))
        elif frame.kind in (Kind.RESULT, Kind.THROWN, Kind.FAILED):
            # Controls and refusals skip the agent's queue, so their answers prove nothing about earlier calls.
            if frame.kind != Kind.FAILED and call.stage == "direct" and not call.terms.get("quiet"):
                channel.answered(call.packet, call.after, call.terms.get("oneWay", False))
            self._calls.finish(call)
            call.settle(Outcome(Kind(frame.kind), frame.body))
        elif frame.kind == Kind.TAKEN:
            self._calls.move(call, "taken", channel)
        else:
            call.receive(frame)

    def depends_on(self, channel: CallerChannel) -> bool:
        """Whether giving up this channel could leave a call in doubt, or let a later one overtake it."""
        return channel.holds_one_way or any(
            call.stage != "direct" or call.packet < channel.first_undelivered
            for call in self._calls
            if call.stage != "waiting" and call.channel in (channel, None)
        )

    def lose(self, channel: CallerChannel) -> None:
        """The run at the other end of a channel is gone."""
        if not self._close(channel):
            return
        undelivered = []
        for call in [call for call in self._calls if call.channel is channel]:
            if call.stage == "taken":
                self._mailbox_watcher.orphaned(call)
            elif call.packet >= channel.first_undelivered:
                undelivered.append(call)
            else:
                self._calls.fail(call, lost(self.id, call.action))
        self.resend(undelivered)

    def tick(self, now: float) -> None:
        for channel in list(self._channels.values()):
            channel.tick(now)
        self._mailbox_sender.tick(now)
        self._mailbox_watcher.tick(now)
        if self._calls or self._routing:
            self._used_at = now
        if now - self._used_at >= _IDLE and all(channel.all_acknowledged for channel in self._channels.values()):
            self._end()

    def reconnected(self) -> None:
        for channel in self._channels.values():
            channel.reconnected()
        self._mailbox_watcher.reconnected()

    def denied(self, subject: str, error: LyceumError) -> None:
        is_start = subject == self._services.keys.start_subject(self.id).lower()
        if subject.startswith(f"{self._subject.lower()}.") and not is_start:
            self.failed(error)

    def failed(self, error: LyceumError) -> None:
        for call in list(self._calls):
            fate = "was not sent" if call.stage == "waiting" else "may still run"
            which = f"The call to {quote(call.action)} of agent {quote(self.id)}"
            self._calls.fail(call, LyceumError(error.code, f"{error.message} {which} {fate}."))
        self._end()

    def close_channels(self) -> None:
        for channel in list(self._channels.values()):
            self._close(channel)

    @property
    def _address(self) -> str:
        return f"{self._services.peer}.{self.number}-{self._generation}"

    def _end(self) -> None:
        self.close_channels()
        self._transport.watchers.discard(self)
        self._owner.router_ended(self)

    def _send_direct(self, call: OutgoingCall, channel: CallerChannel) -> None:
        terms = call.terms.copy()
        if call.deadline is not None:
            terms["timeout"] = max(0, math.ceil((call.deadline - time.time()) * 1000))
        # A direct call must not overtake earlier mail. So it names the last message, and the agent starts that first.
        if self.last_mail > channel.known_mail:
            terms["after"] = call.after = self.last_mail
        frame = encode_frame(Kind.CALL, call.number, call.action, *([terms] if terms else []), body=call.body)
        call.packet = channel.send_call(frame, call.headers)
        self._calls.move(call, "direct", channel)
        call.sent(self.type or "Agent")

    def _start_routing(self) -> None:
        if self._calls.next_waiting() and not self._routing:
            self._routing = self._transport.spawn(self._route())

    async def _route(self) -> None:
        """Sends the waiting calls, one step at a time, since each step may change where the next must go."""
        while call := self._calls.next_waiting():
            try:
                if not self._transport.connected:
                    await self._transport.ready()
                elif not (self._current and self._location):
                    await self._locate(call)
                elif call.durable:
                    await self._send_durable(self._current, self._location)
                else:
                    self._send_direct(self._calls.dequeue(), self._current)
            except Exception as error:
                failure = error if isinstance(error, LyceumError) else LyceumError("PROTOCOL", repr(error))
                while self._calls.next_waiting():
                    self._calls.fail(self._calls.dequeue(), failure)
        self._routing = None

    async def _send_durable(self, channel: CallerChannel, location: AgentLocation) -> None:
        if not channel.is_clear:
            # A direct call that has not started may yet be put into the mailbox, and must not land behind this one.
            await channel.clear()
            return
        if not self.heard_run:
            location = mailbox_location(self.id, await self._services.registry.read(self.id))
        await self._mail(location._replace(channel=channel.name))

    async def _mail(self, location: AgentLocation) -> None:
        """Stores some calls from the front of the queue: only durable ones, if the agent is online."""
        before, first = self.last_mail, self._calls.next_waiting()
        for _ in range(min(self._calls.queue_length, _MAIL_BATCH)):
            if not (call := self._calls.next_waiting()) or (location.channel and not call.durable):
                break
            await self._mailbox_sender.put(self._calls.dequeue(), location, self._address)
        # A keyed agent that takes no calls by now may have had its last look at the mailbox.
        if first and self.last_mail != before and not self._current:
            self._services.keys.start_soon(self.id, first.headers)

    async def _locate(self, first: OutgoingCall) -> None:
        """Opens a channel to the agent, or stores some waiting calls in its mailbox if it is offline."""
        address = self._address
        location = await locate_agent(self._services, self.id, address, first)
        if not location or not self._calls.next_waiting():
            return
        self._location = location
        if not location.channel:
            await self._mail(location)
        elif location.channel in self._closed_channels:
            self._generation += 1
        else:
            inbox = f"{self._services.subjects.peer(address)}.{location.channel}"
            channel = self._channel_named(location.channel, inbox)
            # The agent may have sent CLOSING just after its answer to the hello, and that can be read first.
            if channel.state == "open":
                self._current = channel

    def _agent_stopping(self, channel: CallerChannel, last_taken: int) -> None:
        """The agent took no call after the packet `last_taken`, so the later ones must go elsewhere."""
        if self._current is channel:
            self._current = None
        direct = [call for call in self._calls if call.stage == "direct" and call.channel is channel]
        self.resend([call for call in direct if call.packet > last_taken])

    def _channel_named(self, name: str, inbox: str) -> CallerChannel:
        if name not in self._channels:
            registry, subject = self._services.registry, f"{self._subject}.{name}"
            channel = CallerChannel(
                self._transport, registry, self, id=self.id, name=name, subject=subject, inbox=inbox
            )
            self._channels[name] = channel
            self._owner.channel_opened(channel)
        return self._channels[name]

    def _close(self, channel: CallerChannel) -> bool:
        """False if the channel was closed already."""
        if not self._channels.pop(channel.name, None):
            return False
        self._owner.channel_closed(channel)
        self._closed_channels.append(channel.name)
        self._generation += 1
        if self._current is channel:
            self._current = None
        channel.close()
        return True
