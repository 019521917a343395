"""`fit`: `runs` checks the table, `settings` the options, and `chains` samples into a store."""
