"""Learning a model from its users' queries, and knowing which of them can be answered without it."""
