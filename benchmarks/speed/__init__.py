"""The timings that `python -m benchmarks` prints."""
