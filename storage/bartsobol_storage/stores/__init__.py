"""The Zarr stores, and the receipts that make them safe to resume and to read."""
