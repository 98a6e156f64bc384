"""`fit_auto`: one recipe from labelled structures to a potential for MD."""
