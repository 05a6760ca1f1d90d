"""Steps, jobs and workers: what runs, what is skipped, and what it costs."""
