"""What every job shares: its options, its frame and its progress."""
