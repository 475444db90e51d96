"""Spaces on tensor grids, where every operator is a product of small matrices, one for each axis.

Arrays are indexed [real component, x, y, z], and each rank holds an even share of the x planes.
"""
