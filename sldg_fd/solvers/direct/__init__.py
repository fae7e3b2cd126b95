"""Elimination: along a chain of cells, and by kept factors."""
