"""Each job's record, and the database that is built from the records."""
