"""Registration, warps, resampling and smoothing."""
