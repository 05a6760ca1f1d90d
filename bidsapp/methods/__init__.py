"""Arrays in, arrays out: no paths, no settings and no logging."""
