"""The build from one table with a row for each encounter and a column for each count."""
