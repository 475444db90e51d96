"""A state on a grid: its values, its Fourier transform and its column densities.

These modules import SciPy, so others import them only where they use them.
"""
