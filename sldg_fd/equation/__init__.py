"""The equation: what users build, and the plain data that it becomes."""
