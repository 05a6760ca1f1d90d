"""The command line: arguments to typed settings, progress, exit codes."""
