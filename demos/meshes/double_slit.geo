// A box cut by a screen with two slits. All walls carry marker 1.
// Remake the mesh with: gmsh -2 -bin double_slit.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-6, -8, 0, 15, 16};
Rectangle(2) = {-0.1, -8, 0, 0.2, 6.6};
Rectangle(3) = {-0.1, -0.6, 0, 0.2, 1.2};
Rectangle(4) = {-0.1, 1.4, 0, 0.2, 6.6};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2, 3, 4}; Delete;};
MeshSize{:} = 0.6;
MeshSize{Point In BoundingBox{-0.2, -1.5, -1, 0.2, 1.5, 1}} = 0.25;
Physical Curve(1) = Curve{:};
Physical Surface(1) = {5};
