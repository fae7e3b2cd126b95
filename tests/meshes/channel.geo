// The unit square, periodic in x, with the walls 1 (y = 0) and 2 (y = 1), graded between them.
Point(1) = {0, 0, 0, 0.1};
Point(2) = {1, 0, 0, 0.1};
Point(3) = {1, 1, 0, 0.22};
Point(4) = {0, 1, 0, 0.22};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4};
Plane Surface(1) = {1};
Periodic Curve{2} = {4} Translate{1, 0, 0};
Physical Curve(1) = {1};
Physical Curve(2) = {3};
Physical Surface(1) = {1};
