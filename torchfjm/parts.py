"""The families and the features of a curve that a user has registered, by name."""

from typing import Any

OWN_FAMILIES: dict[str, Any] = {}
OWN_FEATURES: dict[str, Any] = {}
HOW_TO_ADD = "A part of your own must first be registered, with torchfjm.nn.register."
