"""Upgrades from each earlier release. tests/release uses the same workload and comparisons."""
