#!/bin/bash
# Remakes the test meshes with Gmsh. A name ends in the format, with "b" for binary.
set -euo pipefail
cd "$(dirname "$0")"

mesh() { gmsh -v 1 "$1.geo" "-$2" -format "msh$3" ${4:+-bin} -o "$1_$3${4:-}.msh"; }

for format in 22 41; do
    for binary in "" b; do
        mesh periodic_square 2 "$format" "$binary"
        mesh walled_cube 3 "$format" "$binary"
    done
done
mesh channel 2 41
mesh periodic_cube 3 41 b
for size in 1e-6 1e3; do
    gmsh -v 1 channel.geo -2 -format msh41 -string "Mesh.ScalingFactor = $size;" -o "channel_$size.msh"
done
