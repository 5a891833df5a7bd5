"""The command line."""

from torchopt2.cli.main import app

__all__ = ["app"]
