"""Uploads, policies, the catalogue and exact fits."""
