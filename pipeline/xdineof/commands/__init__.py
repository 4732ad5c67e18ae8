"""One module or package for each command, from its inputs to its finished output."""
