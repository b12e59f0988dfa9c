"""The meshes of the FRAP paper, through the command."""

import pytest

pytestmark = pytest.mark.slow

_EULER = "--time-stepping backward-euler"


@pytest.fixture
def regions(difphys, result, data):
    def fit(name, flags):
        outcome = difphys("frap", data / "frap" / "meshes" / f"{name}.vtu", *flags.split())
        assert outcome.status == 0, outcome.err
        return result()["regions"]

    return fit


@pytest.mark.parametrize(
    ("name", "flags", "truth"),
    [
        ("spot", "", [29, 5, 5, 5, 5]),
        ("spot", "--tie 2,3,4,5 --method block-kkt --start 400", [29, 5, 5, 5, 5]),
        ("layered", "--derivatives adjoint --start 0.2", [5, 20, 30, 1]),
    ],
)
def test_scalars(regions, name, flags, truth):
    found = regions(name, f"--dt 1 {_EULER} {flags}")
    assert [region["diffusivity"] for region in found] == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(
    "flags", ["--tensor 2:153.9658 --tensor 3:9.1157", "--tensor 2 --tensor 3"]
)
def test_filaments(regions, flags):
    background, *filaments = regions("filaments", f"--dt 10 {_EULER} {flags}")
    assert background["diffusivity"] == pytest.approx(5, rel=1e-3)
    for region, angle in zip(filaments, (153.9658, 9.1157), strict=True):
        assert (region["major"], region["minor"]) == pytest.approx((100, 5), rel=1e-3)
        assert region["angle"] == pytest.approx(angle, abs=0.1)


def test_live_cell(regions):
    (membrane,) = regions("membrane-cell", "--dt 10")
    assert membrane["diffusivity"] == pytest.approx(0.140, abs=0.003)
