"""From a formula, a filter and a policy's view of a table to named columns, block by block."""
