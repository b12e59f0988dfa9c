from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.colors import Normalize

from difphys.report.chemokine import _picture


@pytest.mark.parametrize("shape", [(10, 60), (40, 56), (50, 50), (90, 30)])
def test_no_label_of_a_picture_is_cut_off(shape):
    image = np.random.default_rng(0).random(shape)
    fit = SimpleNamespace(pixel_size=1.5, pixels=SimpleNamespace(sources=0 * image))
    figure = _picture(fit, image, "Image", "magma", Normalize(0, 1), "Intensity")
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()
