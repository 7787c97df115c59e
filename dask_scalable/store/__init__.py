"""Models, cubes and checkpoints as files, and the lock on a running job."""
