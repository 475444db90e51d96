"""Reaching the stationary state that a start stands for, with its nodes and windings."""
