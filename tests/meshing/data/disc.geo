// The unit disc. With mixed = 1, recombination leaves triangles among the quadrilaterals.
SetFactory("OpenCASCADE");
DefineConstant[ mixed = 0 ];
Disk(1) = {0, 0, 0, 1};
Physical Surface(1) = {1};
Mesh.RecombineAll = mixed;
Mesh.RecombinationAlgorithm = 0;
Mesh.MeshSizeMin = 1;
Mesh.MeshSizeMax = 1;
Mesh.MinimumCirclePoints = 9;
