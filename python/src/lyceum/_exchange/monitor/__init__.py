"""The thread that watches the event loop of a host and renews its lease."""
