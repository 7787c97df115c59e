"""The command line. Heavy packages are imported inside commands, so that `--help` is quick."""
