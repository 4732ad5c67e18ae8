"""Components that add the small scales, from what the background leaves of the observations."""
