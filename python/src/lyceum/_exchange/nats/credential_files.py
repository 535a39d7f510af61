"""Reads a credentials file or a key file. That is done again at each reconnect, so that the file can be replaced.

The NATS client is given only checked content. With a file of another shape it may search for ever.
"""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from nats.aio.client import RawCredentials

from ..._errors import LyceumError, quote

_SEED = re.compile(r"^\s*(SU[A-Z2-7]{56})\s*$", re.MULTILINE)
_JWT = re.compile(r"BEGIN NATS USER JWT-+\s+([\w-]+\.[\w-]+\.[\w-]+)\s", re.ASCII)


class CredentialFile:
    def __init__(self, path: str, *, has_jwt: bool) -> None:
        self._path = path
        self._has_jwt = has_jwt
        self._last: dict[str, Any] | None = None

    def read(self) -> dict[str, Any]:
        """The client's options for the file. While it is missing or half written, its last content is used."""
        if self._last is None:
            self._last = self._load()
        else:
            with suppress(LyceumError):
                self._last = self._load()
        return self._last

    def _load(self) -> dict[str, Any]:
        try:
            text = Path(self._path).read_text("utf-8-sig", "replace")
        except OSError as error:
            # Someone may have passed the secret itself, so the value is shown only if it looks like a path.
            is_secret = re.search("^S[A-Z2-7]{50}|BEGIN", self._path)
            shown = "(a secret was given in place of a path)" if is_secret else quote(self._path)
            message = f"The credentials file {shown} can't be read ({error.strerror}). Check the path."
            raise LyceumError("INVALID_ARGUMENT", message) from None
        seed, jwt = _SEED.search(text), _JWT.search(text)
        if seed and not self._has_jwt:
            return {"nkeys_seed_str": seed[1]}
        if seed and jwt:
            content = f"BEGIN NATS USER JWT\n{jwt[1]}\nBEGIN USER NKEY SEED\n{seed[1]}\n"
            return {"user_credentials": RawCredentials(content)}
        lacks = "no user JWT and seed" if self._has_jwt else 'no NKey seed (a line "SU…")'
        raise LyceumError("INVALID_ARGUMENT", f"{quote(self._path)} holds {lacks}.")


def take_credential_file(options: dict[str, Any]) -> CredentialFile | None:
    """Takes the path of such a file out of the client's options, if they have one."""
    for name in ("user_credentials", "nkeys_seed"):
        if isinstance(options.get(name), str | os.PathLike):
            return CredentialFile(os.fspath(options.pop(name)), has_jwt=name == "user_credentials")
    return None
