// The rectangle [0, 2] x [0, 1] as two squares. With groups = 1, only the left one is saved.
SetFactory("OpenCASCADE");
DefineConstant[ groups = 0, periodic = 0 ];
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {1, 0, 0, 1, 1};
Coherence;
If (groups > 0)
  Physical Surface(1) = {1 : groups};
EndIf
If (periodic)
  Periodic Curve{3} = {1} Translate {0, 1, 0};
EndIf
Mesh.MeshSizeMin = 1;
Mesh.MeshSizeMax = 1;
