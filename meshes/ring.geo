// The ring 1 < r < 4, in curved triangles.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 4};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Physical Surface("ring") = {3};

Mesh.MeshSizeMax = 0.6;
Mesh.MeshSizeFromCurvature = 24; // cells around a full circle
Mesh.ElementOrder = 2;
