"""Scanners for the plain, regular text in which large posteriors are saved.

Each takes bytes that end in a line end, so no scan runs past them. Each gives up on anything
unusual, which its caller leaves to a general parser. `at` is always a place in the text.
"""
