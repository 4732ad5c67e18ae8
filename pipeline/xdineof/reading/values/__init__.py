"""From stored numbers to observations and their errors."""
