"""Results in words and tables for people. Each report is made from what its command prints with --json."""
