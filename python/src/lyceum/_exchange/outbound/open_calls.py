"""The unsettled calls from one manager to one agent. Every change of a call's stage goes through here."""

from collections import deque
from collections.abc import Iterator

from ..._errors import LyceumError
from .caller_channel import CallerChannel
from .outgoing_call import OutgoingCall, SentMessage, Stage


class OpenCalls:
    def __init__(self) -> None:
        # By number, in the order sent. A call leaves exactly once, so it is never settled twice.
        self._calls: dict[int, OutgoingCall] = {}
        # The calls to send, in order. One that has left the stage "waiting" is dropped when it reaches the front.
        self._waiting: deque[OutgoingCall] = deque()

    def __len__(self) -> int:
        return len(self._calls)

    def __iter__(self) -> Iterator[OutgoingCall]:
        return iter(self._calls.values())

    def get(self, number: int) -> OutgoingCall | None:
        return self._calls.get(number)

    def in_mailbox(self) -> list[tuple[OutgoingCall, SentMessage]]:
        return [(call, call.mailed) for call in self if call.stage == "mailbox" and call.mailed]

    def add(self, call: OutgoingCall) -> None:
        self._calls[call.number] = call

    def move(self, call: OutgoingCall, stage: Stage, channel: CallerChannel | None = None) -> None:
        """Puts a call in another stage. `channel` is where its answer will come."""
        if call.channel:
            call.channel.remove_call()
        if channel:
            channel.add_call()
        call.stage, call.channel = stage, channel

    def finish(self, call: OutgoingCall, stage: Stage = "settled") -> bool:
        """Stops waiting for a call. False if it had finished already."""
        if not self._calls.pop(call.number, None):
            return False
        self.move(call, stage)
        return True

    def fail(self, call: OutgoingCall, error: LyceumError) -> None:
        if self.finish(call):
            # Each caller gets an error of its own, since its traceback is added to it.
            call.fail(LyceumError(error.code, error.message))

    @property
    def queue_length(self) -> int:
        return len(self._waiting)

    def enqueue(self, call: OutgoingCall) -> None:
        self._waiting.append(call)

    def requeue(self, calls: list[OutgoingCall]) -> None:
        """Puts calls back at the front of the queue, since they are older than those in it."""
        for call in calls:
            self.move(call, "waiting")
        self._waiting.extendleft(reversed(calls))

    def next_waiting(self) -> OutgoingCall | None:
        """The call that must be sent next. It stays in the queue until `dequeue`."""
        while self._waiting and self._waiting[0].stage != "waiting":
            self._waiting.popleft()
        return self._waiting[0] if self._waiting else None

    def dequeue(self) -> OutgoingCall:
        """Takes the call that `next_waiting` gave out of the queue."""
        return self._waiting.popleft()
