"""Where participants are compared: templates, skeletons and atlas labels."""
