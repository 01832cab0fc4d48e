"""Talking to models: connections, sampling, the journal, growing a surrogate, and error calibration."""
