"""The compiled loops, and blocks as they see them."""
