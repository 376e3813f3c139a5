"""The `throttled` command: wires config, store, engine and sources together."""
