"""Encodes and decodes a mailbox message: a call in the form in which it is stored until its agent takes it."""

from typing import NamedTuple

import cbor2

from .._errors import malformed
from .envelope import FORMAT, Terms, check_format, read_action, read_address, read_terms
from .option_checks import is_number
from .value_reader import Reader


class MailboxMessage(NamedTuple):
    sender: str
    call: int
    action: str
    terms: Terms
    body: bytes


def encode_mailbox_message(message: MailboxMessage, *, again: bool = False) -> bytes:
    """`again` says that an earlier copy of the call may have been stored, and so may have run."""
    head = {"v": FORMAT, "from": message.sender, "call": message.call, "action": message.action, "terms": message.terms}
    return cbor2.dumps(head | {"again": True} if again else head) + message.body


def read_mailbox_message(data: bytes) -> MailboxMessage:
    reader = Reader(data)
    head = check_format(reader.next(), "A message in the mailbox")
    if not is_number(head.get("call")):
        raise malformed("it has no call number")
    sender, action = read_address(head.get("from")), read_action(head.get("action"))
    return MailboxMessage(sender, int(head["call"]), action, read_terms(head.get("terms")), reader.rest)
