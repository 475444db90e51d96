#!/bin/sh
# Rewrites the meshes in this folder. They are kept so that the tests need no Gmsh.
set -eu
cd "$(dirname "$0")"
plate() { name=$1; shift; gmsh -v 2 -2 plate.geo "$@" -o "plate_$name.msh"; }
sector() { name=$1; shift; gmsh -v 2 -3 -order 2 -bin sector.geo "$@" -o "sector_$name.msh"; }
incomplete="Mesh.SecondOrderIncomplete = 1;"

plate 41_text
plate 41_binary -bin -setnumber groups 2
plate 41_save_all -save_all -setnumber groups 1
plate 41_parametric -save_parametric -bin
plate 22_text -format msh22 -setnumber groups 2
plate 22_binary -format msh22 -bin
plate 41_wall_only -setnumber groups 1
plate 22_wall_only -format msh22 -setnumber groups 1
plate third_order -order 3 -bin -setnumber groups 2

sector triangle6
sector quad9 -setnumber cubes 1
sector quad8 -setnumber cubes 1 -string "$incomplete"
sector tetra10 -setnumber solid 1
sector hexahedron27 -setnumber solid 1 -setnumber cubes 1
sector hexahedron20 -setnumber solid 1 -setnumber cubes 1 -string "$incomplete"
