"""The coordinator: hands out plans, tracks members, and changes a running network."""

from .run_state import Progress

__all__ = ["Progress"]
