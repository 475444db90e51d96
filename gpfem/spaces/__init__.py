"""Spaces, in which forms become numbers, and states, which travel between them.

Everything here is collective unless it says so.
"""
