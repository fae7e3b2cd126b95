// The unit square, periodic in x and y, with cells that shrink towards its centre.
Point(1) = {0, 0, 0, 0.2};
Point(2) = {1, 0, 0, 0.2};
Point(3) = {1, 1, 0, 0.2};
Point(4) = {0, 1, 0, 0.2};
Point(5) = {0.5, 0.5, 0, 0.06};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4};
Plane Surface(1) = {1};
Point{5} In Surface{1};
Periodic Curve{3} = {1} Translate{0, 1, 0};
Periodic Curve{2} = {4} Translate{1, 0, 0};
Physical Surface(1) = {1};
// In format 2.2, Gmsh saves the periodicity only of curves that belong to a physical group.
Physical Curve(1) = {1, 2, 3, 4};
