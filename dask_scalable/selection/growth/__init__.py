"""Growing a mixture where its tiles fail, and merging it where it has no valleys."""
