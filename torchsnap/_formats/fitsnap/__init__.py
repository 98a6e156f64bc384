"""FitSNAP's input files."""
