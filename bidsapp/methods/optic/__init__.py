"""The optic radiation, after El-Rafei and others (2011): segmentation and shape registration."""
