"""Reads type annotations, to check arriving values, give them their declared types and describe them as JSON Schema."""
