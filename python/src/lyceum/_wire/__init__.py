"""Values, frames and mailbox messages as bytes, and their limits. docs/internals/protocol.md specifies them."""
