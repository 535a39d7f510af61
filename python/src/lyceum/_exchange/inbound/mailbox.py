"""An agent's access to its own mailbox, where calls are stored while it is offline."""

import logging
import math
import time
from collections import OrderedDict
from typing import Protocol

from ..._errors import LyceumError
from ..._telemetry import report
from ..._wire.envelope import FORMAT, Kind
from ..._wire.mailbox_message import MailboxMessage, encode_mailbox_message, read_mailbox_message
from ..._wire.outcome import failed
from ..._wire.value_writer import encode_value
from ..nats.subjects import token
from ..registry.agent_errors import lost, mailbox_full, not_online
from ..registry.agent_record import AgentRecord, mailbox_key
from ..storage.mail_store import MailStore
from ..storage.stored_message import StoredMessage
from ..storage.stream_store import StreamStore
from .agent_channel import AgentChannel
from .incoming_call import IncomingCall
from .rewind_detector import RewindDetector

# How many taken mailbox messages are remembered, to know the second copy of one whose sender had to repeat it.
_REMEMBERED = 10_000


class MailboxOwner(Protocol):
    """What a mailbox needs from the run that reads it."""

    async def confirm(self) -> None:
        """Raises unless this run still owns its id."""

    def channel_to(self, sender: str) -> AgentChannel: ...


class Mailbox:
    def __init__(self, mail: MailStore, registry_store: StreamStore, record: AgentRecord, owner: MailboxOwner) -> None:
        self._owner = owner
        self._id = record["id"]
        self._name = record["mailbox"]
        self._store = mail
        self._registry_store = registry_store
        self._key = mailbox_key(self._id, self._name)
        self.rewinds = RewindDetector(mail, self._key)
        # The names of the calls taken last, oldest first. A call that is listed here never runs again.
        self._taken: OrderedDict[str, None] = OrderedDict()

    async def last_sequence(self) -> int:
        entry = await self._store.last(self._key)
        return entry.position.sequence if entry else 0

    async def after(self, sequence: int) -> StoredMessage | None:
        return await self._store.after(self._key, sequence)

    async def open(self, entry: StoredMessage) -> IncomingCall | None:
        """Reads a message without taking it. One that this release can't read is parked, since a later release may."""
        data = entry.data
        self.rewinds.note_read(entry)
        try:
            if (loaded := await self._store.load(entry)) is not None:
                data = loaded
                message = read_mailbox_message(data)
                if "left" in message.terms:
                    message.terms["timeout"] = message.terms["left"] - 1000 * await self._store.clock.age_of(entry.time)
                return IncomingCall(message, entry.headers, entry.time)
        except LyceumError as error:
            if error.code not in ("PROTOCOL", "UNSERIALIZABLE"):
                raise
            await self._park(f"unreadable-{entry.position.sequence}", error.message, data, entry)
        await self._store.remove(entry)
        return None

    async def take(self, call: IncomingCall, entry: StoredMessage) -> bool:
        """Deletes a message before it runs, so that it runs at most once. False if it must not run."""
        if call.name in self._taken:
            await self._store.remove(entry)
            return False
        # The caller is told before the deletion. Otherwise it could find its message gone and count the call as lost.
        if not call.one_way:
            self._owner.channel_to(call.sender).attach(call)
            call.send(Kind.TAKEN)
        try:
            removed = await self._store.remove(entry, self._owner.confirm)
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

    async def refuse(self, call: IncomingCall, entry: StoredMessage, error: LyceumError) -> None:
        """Fails a message that must not be lost. It is parked unless its sender gets the answer."""
        told = False
        if not call.one_way:
            channel = self._owner.channel_to(call.sender)
            channel.send(Kind.TAKEN, call.number)
            channel.send(Kind.FAILED, call.number, body=failed(error).body)
            told = await channel.confirmed()
        if not told:
            await self._park(call.id, error.message, _encode_call(call), entry)
        # After so long a wait, the store may have gone back in time and given the number to another message.
        if (found := await self._store.at(entry.position.sequence)) and found.time == entry.time:
            await self._store.remove(found)

    async def hand_over(self, call: IncomingCall) -> None:
        """Stores a direct call that has not started, and tells its caller."""
        if call.terms.get("urgent") and not call.one_way:
            raise not_online(self._id)
        try:
            # The callers of a replaced run have gone on to the next, and this would come behind their later calls.
            await self._owner.confirm()
            message = _encode_call(call)
            position = await self._store.send(self._key, message, call.headers, self._owner.confirm, accepted=True)
        except LyceumError as error:
            if error.code == "ID_TAKEN":
                raise lost(self._id, call.action) from None
            raise
        if isinstance(position, str):
            raise mailbox_full(self._id)
        call.send(Kind.QUEUED, self._name, position.sequence, position.parts)
        call.detach()

    async def _park(self, id: str, reason: str, message: bytes, entry: StoredMessage) -> None:
        """Sets a call aside in the registry, where an operator can look at it and retry it."""
        data = encode_value({"v": FORMAT, "id": id, "reason": reason, "letter": message}, "letter", math.inf)
        await self._registry_store.put(f"parked.{token(self._id)}.{token(id)}", data, entry.headers)
        report(logging.ERROR, 'A call was set aside; "lyceum parked" lists and retries it', self._id, reason)


def _encode_call(call: IncomingCall) -> bytes:
    terms = call.terms.copy()
    terms.pop("timeout", None)
    terms.pop("after", None)
    if call.deadline is not None:
        terms["deadline"] = round(call.deadline * 1000)
        terms["left"] = max(0, round((call.deadline - time.time()) * 1000))
    return encode_mailbox_message(MailboxMessage(call.sender, call.number, call.action, terms, call.body))
