"""Label atlases and bundle definitions, in standard space."""
