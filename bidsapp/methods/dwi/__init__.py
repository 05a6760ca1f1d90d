"""From diffusion-weighted volumes to tensors and their maps."""
