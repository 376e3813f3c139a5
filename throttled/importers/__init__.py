"""Translating the rate limits of other programs into our TOML: text in, text and notes out."""
