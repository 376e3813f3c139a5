"""Benchmarks and the soak. They print ratios within one run; docs/performance.md has the method."""
