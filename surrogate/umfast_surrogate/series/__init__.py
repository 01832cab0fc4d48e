"""Sparse Chebyshev series on a lattice: Gaussian processes whose covariance is diagonal in the series' terms."""
