"""Judging a result by in-situ points or a withheld grid."""
