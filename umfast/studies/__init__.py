"""The demo and the two worked studies."""
