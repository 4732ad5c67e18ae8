"""Bringing a store up to date: what changed, what that affects, and how the model fares."""
