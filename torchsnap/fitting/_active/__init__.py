"""Active learning: from structures and a calculator to a potential."""
