"""The partitions that a worker holds, and their changelog: checkpoints and restore."""
