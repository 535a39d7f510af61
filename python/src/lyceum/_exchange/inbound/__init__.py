"""The agent's side of the exchange: it receives calls and sends their answers back."""
