"""Conjugate gradients in truncated Taylor arithmetic, for PyTorch."""
