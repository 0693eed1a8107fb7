"""Formulas, filters and expressions: from text to trees, terms and column names."""
