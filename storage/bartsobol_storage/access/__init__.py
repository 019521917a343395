"""Reach the bytes of untrusted files safely, wherever they are."""
