"""The processes in which models run, for the client and the server alike."""
