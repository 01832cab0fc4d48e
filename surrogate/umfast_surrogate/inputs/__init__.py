"""The inputs: their distributions, their standard coordinates, and the SPEC that describes them."""
