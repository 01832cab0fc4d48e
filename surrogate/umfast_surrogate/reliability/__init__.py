"""Small failure probabilities: where to run a model to find them, and how to estimate them on a surrogate."""
