"""The values of NAME_flag, which says where each value of a result comes from."""

LAND, OBSERVED, FILLED, OUTLIER, SPARSE_IMAGE, SPARSE_PIXEL = range(6)
BOUNDED, FORECAST, LONG_GAP, LARGE_ERROR, MASKED = range(6, 11)
FLAG_MEANINGS = (
    "land observed filled rejected_as_outlier image_too_empty pixel_too_empty "
    "bounded forecast gap_too_long error_too_large"
)
MASKED_MEANING, ICE_MEANING = "masked", "masked_as_ice"
"""Only a result whose mask changes in time has the last flag, under one of these meanings."""
EMPTY = (LONG_GAP, LARGE_ERROR, MASKED)
"""The flags of the cells of the domain that have no value."""
