"""Blur and subsampling as an operator, with its linear solves in the Fourier domain."""
