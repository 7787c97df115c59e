"""Tables whose log, not their folder, says which rows they have."""
