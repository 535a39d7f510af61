"""The parts of the exchange that both the calling and the serving side use."""

from dataclasses import dataclass

from .nats.subjects import Subjects
from .nats.transport import Transport
from .registry.key_starter import KeyStarter
from .registry.presence import Presence
from .registry.registry import Registry
from .storage.mail_store import MailStore


@dataclass(frozen=True)
class ExchangeServices:
    transport: Transport
    subjects: Subjects
    peer: str
    """The address of this manager, under which it receives packets and pings."""
    mail: MailStore
    registry: Registry
    presence: Presence
    keys: KeyStarter
