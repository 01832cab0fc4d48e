"""What is known of a model, by point: in memory, in its journal, and after a job is resumed."""
