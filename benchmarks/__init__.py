"""Accuracy and speed beside the peers. Run `python -m benchmarks [PART...]` from the repository's root."""
