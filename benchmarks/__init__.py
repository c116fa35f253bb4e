"""Speed, memory and solution quality, beside peers in the same run: `python -m benchmarks`."""
