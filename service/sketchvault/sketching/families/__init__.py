"""One file a family of operators."""
