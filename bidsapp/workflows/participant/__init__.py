"""From a raw scan to its maps, its warp to standard space and its bundles."""
