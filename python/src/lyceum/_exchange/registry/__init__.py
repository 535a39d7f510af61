"""Which agents exist, and whether they are running."""
