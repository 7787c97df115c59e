"""One module for each value of `algorithm`."""
