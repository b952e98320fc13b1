"""The published simulation studies, and the synthetic warehouse."""
