"""Following changelogs, taking partitions over, and answering from any replica."""
