"""Components that the user asks for, which change what any method sees of the observations."""
