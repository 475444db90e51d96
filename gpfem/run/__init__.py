"""Whole jobs: a ground state, a sweep, and their summaries."""
