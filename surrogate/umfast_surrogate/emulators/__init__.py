"""Things that predict. They nest, and together they make a surrogate."""
