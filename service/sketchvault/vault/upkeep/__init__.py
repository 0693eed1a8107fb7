"""Keeping an installation alive: backups, readiness, metrics and sweeping."""
