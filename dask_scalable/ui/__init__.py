"""Pages: the report, the live monitor, and how models show in notebooks."""
