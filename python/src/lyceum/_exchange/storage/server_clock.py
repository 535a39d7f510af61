"""The clock that stamps a stream's messages. With it, the age of a message needs no machine's clock to be right."""

import time
from datetime import datetime

from ..nats.jetstream import JetStream

_READ_AGAIN_AFTER = 60
# A reading whose answer took longer than this is too rough to keep.
_PROMPT = 0.1


class ServerClock:
    def __init__(self, jetstream: JetStream, stream: str) -> None:
        self._js = jetstream
        self._stream = stream
        # The server's time less `time.monotonic()`, and until when that may be used.
        self._offset = 0.0
        self._known_until = 0.0

    async def age_of(self, stored_at: float) -> float:
        """Seconds since the server stored a message at this time. It errs only towards too few."""
        if (asked_at := time.monotonic()) >= self._known_until:
            info = await self._js.api(f"STREAM.INFO.{self._stream}", {})
            now = time.monotonic()
            self._offset = datetime.fromisoformat(info.body["ts"]).timestamp() - now
            self._known_until = now + (_READ_AGAIN_AFTER if now - asked_at < _PROMPT else now - asked_at)
        return max(0, time.monotonic() + self._offset - stored_at)
