"""A stand-in that answers where it is sure, and runs the model where it is not."""
