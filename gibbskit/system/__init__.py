"""What the operating system provides: programs, processes and threads."""
