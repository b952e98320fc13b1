"""All that exists only so that the tables and models of an earlier release still open. Each format has a module."""
