"""Who is analysed, and the model."""
