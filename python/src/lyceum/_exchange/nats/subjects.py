"""Builds the NATS subjects of a namespace, and escapes users' text so that it can be part of one."""

import re
import secrets

from ..._errors import LyceumError, quote


def token(text: str) -> str:
    """Any text as one token of a subject: bytes other than letters, digits and `_-@:` become `%XX`."""
    return re.sub(r"[^\w@:-]+", lambda run: "%" + run[0].encode().hex("%").upper(), text, flags=re.ASCII)


def random_name() -> str:
    return secrets.token_hex(6)


class Subjects:
    """The core NATS subjects of a namespace."""

    def __init__(self, namespace: str) -> None:
        if not isinstance(namespace, str) or not re.fullmatch(r"[\w-]{1,64}", namespace, re.ASCII):
            message = f'A namespace is 1 to 64 letters, digits, "_" or "-", but got {quote(str(namespace))}.'
            raise LyceumError("INVALID_ARGUMENT", message)
        self.namespace = namespace
        self.root = f"lyceum.{namespace}"

    def agent(self, id: str) -> str:
        return f"{self.root}.call.{token(id)}"

    def peer(self, address: str) -> str:
        return f"{self.root}.peer.{address}"

    def task(self, id: str) -> str:
        return f"{self.root}.task.{token(id)}"

    def allows_reply(self, subject: str) -> bool:
        """Whether an answer may go here. Otherwise a caller could publish with the agent's rights."""
        if subject.startswith("lyceum."):
            return subject.startswith(f"{self.root}.peer.")
        return not subject.startswith("$") and not {"*", ">"} & set(subject.split("."))
