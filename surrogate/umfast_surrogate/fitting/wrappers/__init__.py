"""A wrapper takes a fitter and returns one. It changes the task on the way in, and the candidate on the way out."""
