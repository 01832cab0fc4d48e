"""Inference on a finished surrogate, which takes no runs and carries the surrogate's error."""
