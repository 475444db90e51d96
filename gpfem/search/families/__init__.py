"""The kinds of starting state."""
