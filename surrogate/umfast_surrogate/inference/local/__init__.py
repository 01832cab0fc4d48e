"""Emulating the posterior around one mode, and choosing the runs that improve that emulator."""
