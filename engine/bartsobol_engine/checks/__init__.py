"""The arithmetic behind the warnings."""
