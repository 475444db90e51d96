"""Minimisation: the methods, their starting states, and the strategy that combines them."""
