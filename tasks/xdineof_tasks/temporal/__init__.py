"""Series of single pixels: their cycles, their steps, and how fast they forget."""
