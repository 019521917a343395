"""`analyze`: `plan` checks the request, `in_memory` and `stored` run it, and `chunk` is a task."""
