"""Each stage beside its peer, in processes of their own, with the same threads."""
