#!/bin/sh
# Rewrites the meshes in this folder. They are kept so that the tests need no Gmsh.
set -eu
cd "$(dirname "$0")"
plate() { name=$1; shift; gmsh -v 2 -2 plate.geo "$@" -o "plate_$name.msh"; }
sector() { name=$1; shift; gmsh -v 2 -3 -order 2 -bin sector.geo "$@" -o "sector_$name.msh"; }
strip() { name=$1; shift; gmsh -v 1 -2 strip.geo "$@" -o "strip_$name.msh"; }
disc() { name=$1; shift; gmsh -v 2 -2 disc.geo "$@" -o "disc_$name.msh"; }
incomplete="Mesh.SecondOrderIncomplete = 1;"

plate 41_text
plate 41_binary -bin -setnumber groups 2
plate 41_save_all -save_all -setnumber groups 1
plate 41_parametric -save_parametric -bin
plate 22_text -format msh22 -setnumber groups 2
plate 22_binary -format msh22 -bin
plate 22_parametric -format msh22 -save_parametric
plate 22_parametric_binary -format msh22 -save_parametric -bin
plate 41_wall_only -setnumber groups 1
plate 22_wall_only -format msh22 -setnumber groups 1

sector triangle6
sector quad9 -setnumber cubes 1
sector quad8 -setnumber cubes 1 -string "$incomplete"
sector tetra10 -setnumber solid 1
sector hexahedron27 -setnumber solid 1 -setnumber cubes 1
sector hexahedron20 -setnumber solid 1 -setnumber cubes 1 -string "$incomplete"
sector tetra10_parametric -setnumber solid 1 -format msh22 -save_parametric
sector quad16 -order 3 -setnumber cubes 1
sector quad12 -order 3 -setnumber cubes 1 -string "$incomplete"
sector tetra35 -order 4 -setnumber solid 1 -format msh22
sector hexahedron64 -order 3 -setnumber solid 1 -setnumber cubes 1 -format msh22

disc order3 -order 3
disc order5 -order 5 -bin
for order in 1 2 3; do
    disc "mixed$order" -order $order -setnumber mixed 1
done
disc mixed2_incomplete -order 2 -setnumber mixed 1 -string "$incomplete"

strip plain
strip 40 -format msh40
for version in 41 22; do
    text="-format msh$version"
    # shellcheck disable=SC2086
    {
        strip "${version}_periodic" $text -setnumber periodic 1
        strip "${version}_periodic_binary" $text -bin -setnumber periodic 1
        strip "${version}_whole" $text -part 2 -part_ghosts
        strip "${version}_whole_binary" $text -bin -part 3 -part_ghosts -setnumber groups 2
        strip "${version}_piece" $text -part 2 -part_split
        strip "${version}_piece_binary" $text -bin -part 2 -part_split -part_ghosts -setnumber groups 2
    }
done
strip 41_left -part 2 -setnumber groups 1
rm strip_41_piece_2.msh strip_*_piece_binary_2.msh
