"""The coordinator: hands out plans, tracks members, and changes a running network."""

from .progress import Progress

__all__ = ["Progress"]
