"""A dataset's runs and sidecars, as BIDS and QSIPrep lay them out."""
