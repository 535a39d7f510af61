"""Refuses a server that reaches no JetStream, at once and with the reason."""

from ..._errors import LyceumError, quote
from ..._wire.json_values import read_json_object
from .transport import Transport

_ANSWER_WAIT = 2
# The server's numbers for JetStream being off, on the server or for the account.
_NOT_ENABLED = (10039, 10076)


async def check_jetstream(transport: Transport) -> None:
    """A server without JetStream of its own, such as a leaf node, will do if it reaches one that has it."""
    if transport.server_info.get("jetstream") and transport.domain is None:
        return
    try:
        answer = await transport.request(f"{transport.api_prefix}.INFO", b"", _ANSWER_WAIT)
    except LyceumError:
        # A user who may only call has no right to ask.
        return
    if not isinstance(answer, str):
        error = read_json_object(answer.data).get("error", {})
        if error.get("err_code") not in _NOT_ENABLED:
            return
    if transport.domain is None:
        problem = "has no JetStream, which holds the mailboxes. Start it with -js. If it is a leaf node, give the hub's JetStream domain as `domain`"
    else:
        problem = f"reaches no JetStream in the domain {quote(transport.domain)}. Check that name, and that the leaf node is connected to its hub"
    raise LyceumError("UNAVAILABLE", f"The NATS server {problem}.")
