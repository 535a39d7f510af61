"""The NATS client, changed so that a refusal by the server is an outage, and so that credentials can be replaced.

The client closes for good at most errors that the server sends, and reads a key file only once. It has no options for
either, so this overrides two of its private methods.
"""

import ssl
from collections.abc import Callable

from nats.aio.client import Client
from nats.errors import Error as NatsError

from .credential_files import CredentialFile


def is_subscription_limit(error: object) -> bool:
    return "maximum subscriptions" in str(error).lower()


class ReconnectingClient(Client):
    make_tls: Callable[[], ssl.SSLContext] | None = None
    """If set, it makes the TLS context anew for each try to connect."""
    credential_file: CredentialFile | None = None
    """If set, it is read anew for each try to connect."""
    has_sent_credentials = False
    """Whether a server has greeted this client, and been answered."""

    @property
    def ssl_context(self) -> ssl.SSLContext:
        return self.make_tls() if self.make_tls else super().ssl_context

    async def _process_err(self, err_msg: str) -> None:
        if "permissions violation" in err_msg.lower():
            await super()._process_err(err_msg)
            return
        error = NatsError(err_msg.strip("'"))
        await self._error_cb(error)
        if not is_subscription_limit(error):
            await self._process_op_err(error)

    def _connect_command(self) -> bytes:
        self.has_sent_credentials = True
        try:
            if self.credential_file:
                options = self.credential_file.read()
                self._user_credentials = options.get("user_credentials")
                self._nkeys_seed_str = options.get("nkeys_seed_str")
                self._setup_nkeys_connect()
            return super()._connect_command()
        except Exception as error:
            # A user's own callback may fail for a while. The client tries again only after an error of its own kind.
            raise NatsError(f"the credentials can't be read ({type(error).__name__})") from error
