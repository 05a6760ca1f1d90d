"""The edge where derivatives, records, the database and reports are written."""
