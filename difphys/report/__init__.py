"""One self-contained HTML page about a fit. Each application's figures have their own module."""

from difphys.report._inference import profiles, waterfall
from difphys.report._page import Page, Section, Table

__all__ = ["Page", "Section", "Table", "profiles", "waterfall"]
