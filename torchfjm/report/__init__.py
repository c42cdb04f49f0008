"""Offline HTML pages for a fit and an evaluation, and the main curves as images."""

from torchfjm.report.images import curve_images
from torchfjm.report.pages import render_evaluation, render_report

__all__ = ["curve_images", "render_evaluation", "render_report"]
