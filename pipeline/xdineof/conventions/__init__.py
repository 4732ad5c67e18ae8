"""Units, calendars, coordinate roles, longitudes and FILE#VAR: one table of each."""
