// The unit cube, graded towards a corner. Marker 1 is the walls x = 0 and x = 1, and 2 the rest.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
MeshSize{:} = 0.45;
MeshSize{1} = 0.2;
Physical Surface(1) = {1, 2};
Physical Surface(2) = {3, 4, 5, 6};
Physical Volume(1) = {1};
