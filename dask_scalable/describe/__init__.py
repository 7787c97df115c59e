"""Results as plain documents: centres, profiles, and tables of text."""
