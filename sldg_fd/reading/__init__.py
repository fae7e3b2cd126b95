"""Turn what users give, above all NumPy functions, into checked UFL."""
