"""Lagrange elements on any mesh, with two assemblers for the same UFL forms."""
