"""Bearer tokens for brokers and schema registries: where they come from, and keeping them fresh."""
