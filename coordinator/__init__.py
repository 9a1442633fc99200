"""The coordinator: hands out plans, tracks members, and changes a running network."""

from .coordinator import Progress

__all__ = ["Progress"]
