"""What a surrogate is for: statistics and risk."""
