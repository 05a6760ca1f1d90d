"""Run a study as Slurm jobs: find what is missing, write the scripts, and submit them."""
