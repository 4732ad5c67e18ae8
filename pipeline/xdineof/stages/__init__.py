"""The passes over blocks and tiles."""
