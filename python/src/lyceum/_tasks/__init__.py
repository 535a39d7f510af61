"""Tasks: long-running work of an agent, which clients follow through its stored history."""
