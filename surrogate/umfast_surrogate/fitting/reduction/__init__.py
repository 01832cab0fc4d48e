"""Dimension reduction: active subspaces of the inputs, and principal components of the outputs."""
