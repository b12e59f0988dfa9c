"""Cardiac motion from cine MRI. Research software, not for clinical decisions."""

from difphys.applications.cardiac._fit import fit
from difphys.applications.cardiac._outcome import Fit, Segment
from difphys.applications.cardiac._phantom import Phantom, phantom

__all__ = ["Fit", "Phantom", "Segment", "fit", "phantom"]
