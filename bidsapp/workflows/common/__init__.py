"""What both levels read: derivatives, and standard space."""
