"""The cohort, its silver labels and its sparse features."""
