"""Cardiac motion from cine MRI. Research software, not for clinical decisions."""

from difphys.applications.cardiac._fit import fit
from difphys.applications.cardiac._outcome import Fit
from difphys.applications.cardiac._phantom import Phantom, phantom
from difphys.applications.cardiac._segments import Segment

__all__ = ["Fit", "Phantom", "Segment", "fit", "phantom"]
