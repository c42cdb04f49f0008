"""Formulas: from lme4's notation to parts of a model. No text is ever run as code."""
