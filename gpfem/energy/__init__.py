"""The energy on a space, the manifold that it is minimised on, and its symmetries."""
