"""`analyze`: `plan` checks the request, and `pipeline` runs it into one of the `destinations`."""
