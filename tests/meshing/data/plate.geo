// A 4 x 4 plate at z = 1 with a hole of radius 1, and a stray point and line.
SetFactory("OpenCASCADE");
DefineConstant[ groups = 0 ];
Rectangle(1) = {-2, -2, 1, 4, 4};
Disk(2) = {0, 0, 1, 1};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Point(101) = {5, 0, 0};
Point(102) = {6, 1, 3};
Line(101) = {101, 102};
If (groups > 0)
  Physical Curve("wall") = {Abs(Boundary{ Surface{3}; })};
EndIf
If (groups > 1)
  Physical Surface("plate") = {3};
  Physical Surface("again") = {3};
EndIf
Mesh.MeshSizeMin = 2;
Mesh.MeshSizeMax = 2;
Mesh.MinimumCirclePoints = 8;
