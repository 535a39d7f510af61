"""The parts of a run besides its calls: the claim of its id, its loops and timers, and the built-in controls."""
