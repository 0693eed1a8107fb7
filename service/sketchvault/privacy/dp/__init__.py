"""Differentially private sketches and their calibration."""
