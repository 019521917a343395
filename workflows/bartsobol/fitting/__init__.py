"""`fit`: `runs` and `settings` check the request, and `job` runs it into a store."""
