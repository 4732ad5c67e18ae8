"""Random draws of the error of a fill, from which the members of an ensemble are made."""
