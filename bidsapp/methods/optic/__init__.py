"""The optic radiation, after El-Rafei et al. (2011): segmentation and shape registration."""
