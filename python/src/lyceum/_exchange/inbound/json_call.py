"""Reads and answers calls written as plain JSON, which any NATS client can make without this library."""

from typing import Any

from ..._errors import LyceumError, malformed
from ..._wire.envelope import Kind, read_action, read_terms
from ..._wire.json_values import Unbound, to_json
from ..._wire.mailbox_message import MailboxMessage
from ..._wire.value_reader import Reader, decode_value
from ..._wire.value_writer import encode_value
from ..nats.messages import headers_of
from ..nats.subjects import random_name
from ..nats.transport import Msg, Transport
from .incoming_call import IncomingCall


def refuse_json(transport: Transport, reply: str, error: LyceumError) -> None:
    if reply:
        transport.publish(
            reply, to_json({"error": {"name": "LyceumError", "code": error.code, "message": error.message}})
        )


def read_json_call(transport: Transport, message: Msg, request: dict[str, Any]) -> IncomingCall:
    """Without a reply subject the call is one-way. With one, it can't wait in a mailbox."""
    args = request.get("args", [])
    if not isinstance(args, list):
        raise malformed('its "args" is not an array')
    given = {"timeout": request.get("timeout"), "id": request.get("id"), "urgent" if message.reply else "oneWay": True}
    body = encode_value(args, "args", transport.limits.max_value_bytes)
    request_message = MailboxMessage(
        f"json.{random_name()}.0-0", 1, read_action(request.get("action")), read_terms(given), body
    )
    call = IncomingCall(request_message, headers_of(message.headers))
    if message.reply:
        call.replier = _JsonReplier(transport, message.reply, call)
    return call


class _JsonReplier:
    """Gives one JSON answer. A stream's items are gathered into an array, for as long as that fits in a message."""

    def __init__(self, transport: Transport, reply: str, call: IncomingCall) -> None:
        self._transport = transport
        self._reply = reply
        self._call = call
        self._items: list[bytes] = []
        self._size = 0

    def send(self, kind: Kind, call: int, *details: object, body: bytes = b"") -> None:
        try:
            if kind == Kind.ITEMS:
                self._gather(body)
            elif kind == Kind.RESULT and self._call.streaming:
                self._publish(b'{"result":[%b]}' % b",".join(self._items))
            elif kind == Kind.RESULT:
                self._publish(to_json({"result": decode_value(body, Unbound)}))
            elif kind != Kind.STREAM:
                error = decode_value(body, Unbound)
                self._publish(to_json({"error": {**error.pop("fields", {}), "name": "LyceumError", **error}}))
        except LyceumError as error:
            refuse_json(self._transport, self._reply, error)
            self._call.detach()
            if kind == Kind.ITEMS:
                self._call.cancel("CANCELLED")

    def forget(self, call: IncomingCall) -> None: ...

    def _gather(self, body: bytes) -> None:
        reader, before = Reader(body, Unbound), len(self._items)
        while not reader.done:
            self._items.append(to_json(reader.next()))
            self._size += len(self._items[-1]) + 1
        self._check_size(self._size)
        if self._call.observer:
            self._call.observer.credit(len(self._items) - before, len(body))

    def _publish(self, answer: bytes) -> None:
        self._check_size(len(answer))
        self._transport.publish(self._reply, answer)

    def _check_size(self, size: int) -> None:
        if size > self._transport.max_payload:
            message = f"A JSON answer must fit in one message of {self._transport.max_payload} bytes."
            raise LyceumError("TOO_LARGE", f"{message} Call through a handle instead.")
