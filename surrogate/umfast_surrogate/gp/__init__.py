"""Gaussian processes in standard coordinates: kernels, solvers, likelihood, tuning and the posterior."""
