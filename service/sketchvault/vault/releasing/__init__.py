"""From a request to a charged and stored sketch, and fits on it. Start at `release`."""
