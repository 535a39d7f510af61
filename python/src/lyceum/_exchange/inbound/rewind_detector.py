"""Notices when new mail has sequence numbers that a run has already read past.

That happens when the store goes back in time, by a restore or a power cut. A run has read all of its mail up to some
number, so it knows the latest time stamp among those messages. One within those numbers and with a later stamp can only
be new. Both stamps are the server's, so no clock of ours is involved.
"""

from ..storage.stored_message import StoredMessage
from ..storage.stream_store import StreamStore


class RewindDetector:
    def __init__(self, store: StreamStore, key: str) -> None:
        self._store = store
        self._key = key
        # The highest number and the latest time among the messages read.
        self._sequence = 0
        self._time = 0.0
        # How often there has been reason to suspect a rewind, and how many of those times have been looked into.
        self._suspicions = 0
        self._checked = 0

    @property
    def is_suspected(self) -> bool:
        """While this holds, no mail may be read: a later message would hide the one that gives the rewind away."""
        return self._suspicions > self._checked

    def note_read(self, entry: StoredMessage) -> None:
        self._sequence = max(self._sequence, entry.position.sequence)
        self._time = max(self._time, entry.time)

    def note_announced(self, sequence: int) -> None:
        """Takes the server's notice of a stored message. Anyone can send one, so it is only a reason to look."""
        if sequence <= self._sequence:
            self.suspect()

    def suspect(self) -> None:
        if self._sequence:
            self._suspicions += 1

    async def check(self) -> int | None:
        """Asks the leader. If numbers are being used again, it gives the one after which reading must go on."""
        suspicions = self._suspicions
        first = await self._store.first_after(self._key, self._time)
        self._checked = suspicions
        if not first or first.position.sequence > self._sequence or first.time <= self._time:
            return None
        self._sequence = first.position.sequence - 1
        return self._sequence
