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
        self._waiting = WriteQuota(jetstream, self.name, of_store=1 / 2, of_stream=7 / 8)
        self._accepted = WriteQuota(jetstream, self.name, of_store=3 / 4, of_stream=1)

    async def send(
        self, key: str, data: bytes, context: Headers, confirm: js.Confirm, *, accepted: bool = False
    ) -> StoredPosition | Literal["conflict", "full"]:
        """Stores a message if mail has room. A call that its agent has `accepted` may take more than a new one."""
        await (self._accepted if accepted else self._waiting).admit(len(data))
        return await self.put(key, data, context, confirm=confirm)
