"""The diffusion tensor."""
