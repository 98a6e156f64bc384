"""Models: what turns an atom's features into its energy."""
