"""What outlasts a process: the run folder, records, publishing and status."""
