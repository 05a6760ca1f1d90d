"""The edge where files are read and odd inputs become clean, typed values."""
