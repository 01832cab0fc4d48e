"""What runs that were left out say about a fit: its error, its calibration, and warnings."""
