"""The files of an output folder: their names, headers and writers."""
