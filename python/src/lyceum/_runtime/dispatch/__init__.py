"""Orders an agent's calls and runs their actions."""
