"""Files and stores as raw variables, with nothing decoded."""
