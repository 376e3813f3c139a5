"""The Python worker client."""
