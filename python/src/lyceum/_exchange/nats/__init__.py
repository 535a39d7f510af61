"""The connection to NATS, its subjects, and requests to JetStream."""
