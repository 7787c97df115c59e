"""Lets `python -m dask_scalable` run the command line."""

from dask_scalable.cli.main import main

if __name__ == "__main__":
    main()
