"""One learner for each job that chooses its runs from the results so far."""
