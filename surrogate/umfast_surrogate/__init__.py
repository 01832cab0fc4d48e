"""The mathematics of umfast: inputs, designs, kernels, solvers, tuning and the file format."""

__version__ = "0.3.0"
