"""Taking controls and fixed effects out of a design as it streams."""
