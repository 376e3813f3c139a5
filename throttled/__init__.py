"""The rate-limit daemon and throttlectl. Nothing in this package is a public Python API."""

__version__ = "1.1.0"
