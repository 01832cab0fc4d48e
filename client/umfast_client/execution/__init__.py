"""Getting runs made: dispatch to a source, the retry policy, and inputs that crash a server."""
