"""Left against right, and misregistration, after Mohammadi et al. (2012)."""
