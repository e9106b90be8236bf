"""Builds and applies the multigrid and low-rank preconditioners."""
