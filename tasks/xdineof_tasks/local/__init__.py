"""Local space-time optimal interpolation."""
