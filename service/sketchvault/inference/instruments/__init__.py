"""Inference that allows for weak instruments."""
