"""The files of a scanner: their tags, and their conversion to NIfTI."""
