"""The mathematics of bartsobol: arrays in, arrays out. Not a public interface."""

__version__ = "0.1.0"
