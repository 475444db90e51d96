"""The commands that compute. Each is a function of a `Session` that returns its exit status.

They lie in several modules so that each imports only what it needs.
"""
