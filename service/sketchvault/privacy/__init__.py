"""Disclosure control as arithmetic: the guard, the noise calibration and the budgets. No I/O."""
