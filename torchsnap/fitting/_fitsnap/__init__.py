"""The fit that a FitSNAP input file describes."""
