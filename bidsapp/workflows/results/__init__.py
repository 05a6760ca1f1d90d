"""From the analyses' findings to a report: clusters are numbered, checked and shown."""
