"""Regional means of a result, with their standard errors."""
