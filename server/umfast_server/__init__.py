"""The UM-Bridge server, and the models that it offers."""
