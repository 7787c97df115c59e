"""Pages: the report, how results show in notebooks, and the templates that the monitor shares."""
