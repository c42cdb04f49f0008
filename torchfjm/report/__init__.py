"""Offline HTML pages for a fit and an evaluation."""

from torchfjm.report.pages import render_evaluation, render_report

__all__ = ["render_evaluation", "render_report"]
