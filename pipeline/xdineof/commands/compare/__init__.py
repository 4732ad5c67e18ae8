"""Scoring the methods and two baselines on observations that are hidden from all of them."""
