"""A REST service for online value estimation."""

__version__ = "1.1.0"
