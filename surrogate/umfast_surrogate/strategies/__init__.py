"""What to run next. A strategy proposes runs and makes a result of them, and does no I/O."""
