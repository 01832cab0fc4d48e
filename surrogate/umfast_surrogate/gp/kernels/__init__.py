"""Kernels on designs: how each builds, transforms and reverses its Gram matrix, and how it predicts."""
