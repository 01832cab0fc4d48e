"""How much memory a factorisation may take."""

import os


def memory_limit() -> float:
    """In bytes: 4 GB, or half of a smaller machine."""
    try:
        return min(4e9, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2)
    except (AttributeError, ValueError):
        return 4e9
