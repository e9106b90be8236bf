"""Microbenchmarks of the CUDA kernels: see docs/cuda.md."""
