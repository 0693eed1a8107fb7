"""Errors that hold for the population coefficient, from the scores of the full data."""
