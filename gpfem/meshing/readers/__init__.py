"""Gmsh and XDMF files. One rank reads and checks the whole mesh."""
