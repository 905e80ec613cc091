"""Users' files to the clean table of readings."""
