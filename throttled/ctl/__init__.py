"""The `throttlectl` command."""
