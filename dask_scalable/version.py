"""The package's version, which the build and every stored file take from here."""

__version__ = "0.3.0.dev1"
