"""Left against right, and misregistration, after Mohammadi and others (2012)."""
