"""Reruns the papers' tables with Sketchvault's array API. The outcome is in docs/replication.md."""
