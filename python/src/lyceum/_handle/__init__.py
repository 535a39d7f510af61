"""Handles, and the calls that users make through them."""
