"""Whole jobs, from inputs to a published result: what the commands and Python run."""
