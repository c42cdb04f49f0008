"""The `torchfjm` command."""

from torchfjm.cli.parser import main

__all__ = ["main"]
