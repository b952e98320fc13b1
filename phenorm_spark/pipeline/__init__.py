"""The commands: each joins a stage to the store."""
