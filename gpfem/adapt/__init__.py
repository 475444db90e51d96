"""Choosing meshes: the first one, the error estimate, the next one.

`first_mesh.Planner` and `next_mesh.assess` are the ways in. Both give a layout: a mesh with a
degree, which knows how to refine itself.
"""
