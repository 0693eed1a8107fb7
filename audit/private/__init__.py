"""An audit of private mode: the best possible test, on neighbours built to be the worst."""
