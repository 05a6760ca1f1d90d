"""NIfTI images, their gradient files, and the masks that users draw on them."""
