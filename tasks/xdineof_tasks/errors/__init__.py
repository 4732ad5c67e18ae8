"""The error maps: their model, and its fit to the misses at validation points."""
