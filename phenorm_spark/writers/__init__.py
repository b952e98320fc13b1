"""Writing the files that people open, whole or not at all."""
