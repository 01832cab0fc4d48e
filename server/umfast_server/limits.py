"""What the server refuses. Each limit is well above real use; docs/files.md lists them."""

BODY_BYTES = 64 * 2**20
BUFFERED_BYTES = 256 * 2**20  # all bodies that are being read or answered
CONFIG_DEPTH = 32
BATCH_POINTS = 16_384
BATCH_NUMBERS = 2**24  # in one reply
WAITING_CALLS = 256  # for each group of models, running ones included
CACHED_CONFIGS = 64  # for each model
