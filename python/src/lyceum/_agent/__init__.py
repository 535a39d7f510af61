"""What an agent is: its base class, what its class declares, and the call that its code runs for."""
