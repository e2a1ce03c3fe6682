"""A stream's settings. `attach()`, the flags and the TOML file share this one vocabulary."""
