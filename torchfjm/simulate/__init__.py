"""Simulated cohorts, each with the truth behind it."""

from torchfjm.simulate.elderly import ageing
from torchfjm.simulate.extensions import extended
from torchfjm.simulate.scenarios import case_1, case_2, dementia
from torchfjm.simulate.truth import Simulation, Truth

__all__ = ["Simulation", "Truth", "ageing", "case_1", "case_2", "dementia", "extended"]
