"""Stores, tables and readers of foreign formats. Not a public interface."""
