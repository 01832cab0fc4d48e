"""What is stored: the surrogate file in each of its versions, and tables."""
