// A chip under a finned heat sink, in centimetres.
// Rebuild the mesh with: gmsh -2 heat_sink.geo -format msh41
SetFactory("OpenCASCADE");

Rectangle(1) = {0, 0.5, 0, 7, 1.5};
For fin In {0:3}
  Rectangle(2 + fin) = {2 * fin, 2, 0, 1, 3.5};
EndFor
BooleanUnion(10) = { Surface{1}; Delete; }{ Surface{2:5}; Delete; };
Rectangle(11) = {1.5, -0.5, 0, 3, 1};
BooleanFragments{ Surface{10, 11}; Delete; }{}

tips() = Curve In BoundingBox{-1, 5.4, -1, 8, 5.6, 1};
others() = Abs(CombinedBoundary{ Surface{:}; });
others() -= {tips()};

Physical Surface("sink", 1) = {10};
Physical Surface("chip", 2) = {11};
Physical Curve("cooled", 3) = {tips()};
Physical Curve("insulated", 4) = {others()};

Mesh.MeshSizeMin = 0.9;
Mesh.MeshSizeMax = 0.9;
