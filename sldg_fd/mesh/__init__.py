"""Checked meshes and data on them: walls, spaces, quadrature and the order of nodes."""
