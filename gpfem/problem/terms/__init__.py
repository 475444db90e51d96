"""The summands of the energy. Built-in or the user's, each is made from a formula in one way."""
