"""The energy of a configuration: its terms, and what they read from the maps."""
