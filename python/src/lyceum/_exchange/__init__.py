"""The only code that uses NATS: channels, mail and the registry."""
