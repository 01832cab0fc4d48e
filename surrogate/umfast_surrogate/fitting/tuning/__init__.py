"""Finding the hyperparameters and the transforms of a Gaussian process."""
