"""Reads the TOML files into settings and a ruleset, and reports every mistake at once."""
