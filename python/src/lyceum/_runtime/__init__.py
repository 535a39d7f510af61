"""Runs an agent in this process."""
