"""The stages of preprocessing. Each says what it did, or why it did not."""
