"""Random-projection sketches of confidential tables, and valid regressions on them."""
