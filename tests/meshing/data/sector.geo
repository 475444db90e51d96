// The sector 1 < r < 2 of 45 degrees, in two cubes or their simplices; in 3D, of height 1.
DefineConstant[ solid = 0, cubes = 0 ];
Point(1) = {1, 0, 0};
Point(2) = {2, 0, 0};
Line(1) = {1, 2};
Transfinite Curve{1} = 2;
If (cubes)
  base[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 4} { Curve{1}; Layers{2}; Recombine; };
Else
  base[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 4} { Curve{1}; Layers{2}; };
EndIf
If (solid && cubes)
  Extrude {0, 0, 1} { Surface{base[1]}; Layers{1}; Recombine; }
ElseIf (solid)
  Extrude {0, 0, 1} { Surface{base[1]}; Layers{1}; }
EndIf
