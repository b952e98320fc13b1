"""Event tables, OMOP and MEDS, each turned into records of one shape."""
