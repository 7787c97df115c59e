"""Tables: planning partitions, choosing columns, and turning Arrow batches into rows."""
