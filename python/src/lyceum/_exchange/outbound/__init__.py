"""The caller's side of the exchange: it gets each call to its agent, directly or through the mailbox."""
