"""The built-in calls that inspect and stop a running agent."""
