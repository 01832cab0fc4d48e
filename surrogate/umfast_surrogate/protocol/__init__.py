"""UM-Bridge's calls, which the client and the server share. No mathematics depends on this."""
