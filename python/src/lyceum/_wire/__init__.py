"""Values, frames and mailbox messages as bytes, and their limits. docs/protocol.md specifies them."""
