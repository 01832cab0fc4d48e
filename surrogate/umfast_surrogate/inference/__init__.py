"""Posteriors from few runs: where to run next, an approximation of the log-density, and draws from it."""
