"""The members of an ensemble, drawn from a finished store."""
