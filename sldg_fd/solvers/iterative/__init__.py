"""Preconditioners: incomplete factors, and multigrid around them."""
