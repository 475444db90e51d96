"""The problem in UFL, and nothing else.

A complex function is a pair (real part, imaginary part) with the real inner product Re ∫ v w̄.
All forms are in the henning convention.
"""
