"""Builds the multigrid and low-rank preconditioners, and decides when they pay."""
