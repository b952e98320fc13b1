"""The release's number. Raise it with each release: an incremental run reuses only what the same release built."""

__version__ = "0.3.0"
