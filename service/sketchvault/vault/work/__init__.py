"""Bounds on heavy work, its progress, and the cluster that may run it."""
