"""Figures of `multistart` and `profile`, as Matplotlib figures to show or save; and the page
of a command's report, whose sections come from a module for each application."""

from difphys.report._inference import profiles, waterfall
from difphys.report._page import DISCLAIMER, Page, Section, Table

__all__ = ["DISCLAIMER", "Page", "Section", "Table", "profiles", "waterfall"]
