"""Values, frames and letters as bytes. docs/protocol.md specifies them."""
