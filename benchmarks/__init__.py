"""Benchmarks and studies of llfjax. `python -m benchmarks` times it beside its peers."""
