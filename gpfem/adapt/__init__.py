"""Choosing meshes: the first one, the error estimate, the next one."""
