"""Argument checks, MPI helpers, text tables and type aliases."""
