"""The values that cross layers: images, gradients, scans, bundles and metrics."""
