"""Running models: reaching them, dispatching and storing their runs, and the one loop that every job goes through."""
