"""The terms of the energy in UFL, and nothing else.

A complex function is a pair (real part, imaginary part), and a state is one pair after another for
its components. The inner product is Re ∫ v w̄. All forms are in the henning convention.
"""
