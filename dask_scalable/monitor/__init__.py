"""The live monitor: a page on loopback that shows and steers a running job."""
