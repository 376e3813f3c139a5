"""Bucket arithmetic and the stored form of a count. No I/O: the caller gives the time."""
