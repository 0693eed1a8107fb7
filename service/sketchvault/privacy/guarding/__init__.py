"""The guard: a survey picks a cap on leverage, and tempering meets it. Start at `survey`."""
