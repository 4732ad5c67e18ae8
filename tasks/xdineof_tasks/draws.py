"""Random numbers that depend on a seed and a position, and on nothing else."""

import numpy as np


def _mix(bits: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _keys(seed: int, stream: int, index: np.ndarray) -> np.ndarray:
    salt = _mix(np.array([seed * 16 + stream + 1], np.uint64))
    return (_mix(index.astype(np.uint64) + salt) >> np.uint64(32)).astype(np.uint32)


def pixel_draws(seed: int, pixels: np.ndarray) -> np.ndarray:
    """One uniform number in [0, 1) for each flat pixel index."""
    return _keys(seed, 0, pixels) / 2.0**32


def cell_bits(seed: int, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return 32 random bits for each (image, pixel) pair. The high ones are the best mixed."""
    bits = np.bitwise_xor.outer(_keys(seed, 1, images), _keys(seed, 2, pixels))
    bits *= np.uint32(0x85EBCA6B)
    bits ^= bits >> np.uint32(15)
    bits *= np.uint32(0xC2B2AE35)
    return bits


def pick_cells(seed: int, images: np.ndarray, pixels: np.ndarray, share: float) -> np.ndarray:
    """Choose each (image, pixel) pair with probability `share`."""
    return cell_bits(seed, images, pixels) < np.uint32(share * (2**32 - 1))
