"""What `benches/run` measures. main.py lists each part with the data that it needs."""
