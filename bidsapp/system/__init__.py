"""CPUs, memory, threads, locks, atomic files and caches."""
