"""Finding the best design: what is asked, where to run next, and the answer."""
