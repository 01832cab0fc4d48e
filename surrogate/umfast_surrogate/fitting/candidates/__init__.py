"""The emulators that compete to fit a set of runs, and the choice among them."""
