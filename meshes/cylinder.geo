// The cylinder r < 2, |z| < 2, in curved tetrahedra.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, -2, 0, 0, 4, 2};
Physical Volume("cylinder") = {1};

Mesh.MeshSizeMin = 1;
Mesh.MeshSizeMax = 1;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
