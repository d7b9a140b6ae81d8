// A unit square with a cross-shaped fibre, meshed alike on opposite faces.
h = 0.1;     // The size of the elements.
arm = 0.35;  // From the centre to the end of an arm.
w = 0.12;    // Half the width of an arm.

x[] = {0, 1, 1, 0};
y[] = {0, 0, 1, 1};
For i In {0:3}
  Point(1 + i) = {x[i], y[i], 0, h};
EndFor
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {1, 4};
Periodic Curve {2} = {4} Translate {1, 0, 0};
Periodic Curve {3} = {1} Translate {0, 1, 0};

x[] = {arm, arm, w, w, -w, -w, -arm, -arm, -w, -w, w, w};
y[] = {-w, w, w, arm, arm, w, w, -w, -w, -arm, -arm, -w};
For i In {0:11}
  Point(10 + i) = {0.5 + x[i], 0.5 + y[i], 0, h};
EndFor
For i In {0:11}
  Line(10 + i) = {10 + i, 10 + (i + 1) % 12};
EndFor

Curve Loop(1) = {1, 2, -3, -4};
Curve Loop(2) = {10:21};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

// The case gives a material to each of these names.
Physical Surface("matrix") = {1};
Physical Surface("fibre") = {2};
