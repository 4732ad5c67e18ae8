"""Components that take something out of the observations, if validation shows a clear gain."""
