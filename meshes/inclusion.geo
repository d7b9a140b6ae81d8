// A unit square round a circular inclusion, with the same mesh on opposite faces.
// inclusion.msh comes from: gmsh -2 inclusion.geo
h = 0.065;
r = 0.3;
Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {0, 1, 0, h};
Point(5) = {0.5, 0.5, 0, h};
Point(6) = {0.5 + r, 0.5, 0, h};
Point(7) = {0.5 - r, 0.5, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {1, 4};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 6};
Curve Loop(1) = {1, 2, -3, -4};
Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};
Periodic Curve {2} = {4} Translate {1, 0, 0};
Periodic Curve {3} = {1} Translate {0, 1, 0};
Physical Surface("matrix", 1) = {1};
Physical Surface("inclusion", 2) = {2};
