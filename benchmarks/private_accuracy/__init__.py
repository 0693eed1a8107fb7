"""The error of private fits beside that of published methods."""
