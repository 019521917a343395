"""What happens at an output that a user names: start, resume, reuse, replace or refuse."""
