"""Steady flow through a random porous medium: the field, the solver, and the models built on them."""
