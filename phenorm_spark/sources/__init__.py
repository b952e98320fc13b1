"""Files, catalog tables, OMOP and MEDS, read into checked tables."""
