"""Components that draw the errors of a finished fill, for the members of an ensemble."""
