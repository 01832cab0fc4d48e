"""The discretisation error of a model: running its levels, the bound that follows, and the file."""
