"""Turning what a user names as a model into something that can be run."""
