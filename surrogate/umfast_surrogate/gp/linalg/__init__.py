"""Cholesky factors of many blocks at once, and the threads that compute them."""
