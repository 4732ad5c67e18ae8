"""The values of NAME_flag, which says where each value of a result comes from."""

LAND, OBSERVED, FILLED, OUTLIER, SPARSE_IMAGE, SPARSE_PIXEL = range(6)
BOUNDED, FORECAST, LONG_GAP, LARGE_ERROR = range(6, 10)
FLAG_MEANINGS = (
    "land observed filled rejected_as_outlier image_too_empty pixel_too_empty "
    "bounded forecast gap_too_long error_too_large"
)
EMPTY = (LONG_GAP, LARGE_ERROR)
"""The flags of the cells of the domain that have no value."""
