"""From text to numbers, dates and levels."""
