"""Measures how well an analyst can tell two tables one row apart, beside what the guard charges for it."""
