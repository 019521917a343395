"""The words of every stored warning, and the way in which those are collected."""
