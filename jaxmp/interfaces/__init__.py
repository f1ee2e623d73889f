"""What users call besides the solver: the command line, files, plots and random problems."""
