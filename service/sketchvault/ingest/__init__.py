"""A custodian's file becomes a typed table and notes on how it was read. Start at `reading.ingest`."""
