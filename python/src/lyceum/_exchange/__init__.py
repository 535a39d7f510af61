"""Carries calls between processes. It is the only code that uses NATS."""
