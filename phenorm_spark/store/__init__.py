"""Every Delta read and write of the output tables."""
