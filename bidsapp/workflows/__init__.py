"""One file per step or analysis: read, compute, write, record."""
