"""The caller's side of keyed agents. It knows which types are keyed, and asks their hosts to start an agent."""

import json

from ..._errors import LyceumError, quote
from ..._wire.envelope import FORMAT, Headers
from ..._wire.json_values import read_json_object
from ..._wire.option_checks import MAX_NAME_BYTES, check_name, is_name
from ..nats.subjects import Subjects, token
from ..nats.transport import Transport
from .agent_record import AgentRecord
from .registry import Registry

# A host answers within half of this, however long the start takes.
_START_TIMEOUT = 2
_REQUEST = json.dumps({"v": FORMAT}).encode()


def type_in(id: str) -> str | None:
    """The type in an id of the form `TYPE/KEY`. A launched agent may have such an id too."""
    type, _, key = id.partition("/")
    return type if type and key else None


class KeyStarter:
    def __init__(self, transport: Transport, subjects: Subjects, registry: Registry) -> None:
        self._transport = transport
        self._subjects = subjects
        self._registry = registry
        # The types that this manager has used with `get`, or has found served.
        self._types: set[str] = set()

    def id_for(self, type: str, key: str) -> str:
        """Checks both. From now on the ids of this type are keys, even if no host has served it yet."""
        if "/" in check_name("An agent's type", type):
            raise LyceumError("INVALID_ARGUMENT", f'The type {quote(type)} has a "/", so it can have no keys.')
        if not is_name(key) or not is_name(f"{type}/{key}"):
            room = MAX_NAME_BYTES - len(type.encode()) - 1
            got = quote(key) if isinstance(key, str) else key.__class__.__name__
            raise LyceumError("INVALID_ARGUMENT", f"A key of {type} must be text of 1 to {room} bytes, but got {got}.")
        self._types.add(type)
        return f"{type}/{key}"

    async def is_key(self, id: str) -> bool:
        """Unless the id has the form of a key, nothing is read."""
        type = type_in(id)
        if type and type not in self._types and await self._registry.store.last(f"keyed.{token(type)}"):
            self._types.add(type)
        return type in self._types

    async def register(self, id: str) -> AgentRecord | None:
        """For an id that has no record. A key is given one, so that it has a mailbox. Any other id stays unknown."""
        if not (type := type_in(id)) or not await self.is_key(id):
            return None
        await self._registry.register(id, {"type": type, "lineage": [type], "capabilities": []})
        return await self._registry.read(id)

    async def start(self, id: str, headers: Headers) -> bool:
        """Asks a host to start the agent. True if it is running or about to, so that a hello is worth sending."""
        if not (subject := self.start_subject(id)):
            return False
        try:
            answer = await self._transport.request(subject, _REQUEST, _START_TIMEOUT, self._transport.fitting(headers))
        except LyceumError:
            # Whatever keeps this from being sent will show when the mailbox is tried.
            return False
        return not isinstance(answer, str) and read_json_object(answer.data).get("coming") is True

    def start_soon(self, id: str, headers: Headers | None = None) -> None:
        """As `start`, without waiting for the answer."""
        if subject := self.start_subject(id):
            self._transport.publish(subject, _REQUEST, "", self._transport.fitting(headers or {}))

    def start_subject(self, id: str) -> str:
        """Empty for an id that does not have the form of a key."""
        type = type_in(id)
        return f"{self._subjects.agent(id)}.start-{token(type)}" if type else ""
