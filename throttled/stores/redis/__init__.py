"""Counts and notes that hosts share through Redis. Only `url` can be imported without coredis."""
