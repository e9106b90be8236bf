"""Smoothed-aggregation multigrid. Set-up runs on the CPU, and the cycle wherever A is."""

from torch_ttcg._preconditioners.multigrid.cycle import Multigrid, amg

__all__ = ["Multigrid", "amg"]
