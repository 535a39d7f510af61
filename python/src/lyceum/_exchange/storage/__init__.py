"""Messages kept in JetStream streams."""
