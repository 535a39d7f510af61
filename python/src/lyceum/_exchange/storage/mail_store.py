"""The store of all mailboxes. It leaves room for the registry."""

from typing import Literal

from ..._wire.envelope import Headers
from ..nats import jetstream as js
from ..nats.subjects import Subjects
from .free_space import WriteQuota
from .stored_message import StoredPosition
from .stream_settings import mail_settings
from .stream_store import StreamStore


class MailStore(StreamStore):
    def __init__(self, jetstream: js.JetStream, subjects: Subjects) -> None:
        super().__init__(jetstream, subjects, "mail", mail_settings(subjects))
        advice = 'Launch or terminate the agents whose mail waits ("lyceum ps" shows them)'
        self._waiting = WriteQuota(jetstream, self.name, of_store=1 / 2, of_stream=7 / 8, advice=advice)
        self._accepted = WriteQuota(jetstream, self.name, of_store=3 / 4, of_stream=1, advice=advice)

    async def send(
        self,
        key: str,
        data: bytes,
        context: Headers,
        confirm: js.Confirm,
        *,
        accepted: bool = False,
        again: js.Again = None,
    ) -> StoredPosition | Literal["conflict", "full"]:
        """Stores a message if mail has room. One that a running agent has `accepted`, or will, may take more."""
        await (self._accepted if accepted else self._waiting).admit(len(data))
        return await self.put(key, data, context, confirm=confirm, again=again)
