"""`difphys frap` on a small series from dense linear algebra. Most runs share compiled code."""

import html

import meshio
import numpy as np
import pytest
import scipy.linalg
import skfem
from skfem.helpers import dot, grad
from skfem.models import mass

import difphys as dp
from difphys.cli._frap import MethodName, _build

MESH = dp.fem.rectangle(9, 6, (9, 6))
MESH = MESH.with_regions(np.where(MESH.centers[:, 0] < 4, 1, 2))
NAME = "<b>[red]$\\x$&"


def series(left, right, times=(0, 0.5, 1)):
    """Frames for a diffusion tensor on each side of x = 4."""
    basis = skfem.Basis(
        skfem.MeshTri(MESH.points.T, MESH.cells["triangle"].T), skfem.ElementTriP1()
    )

    @skfem.BilinearForm
    def stiffness(u, v, w):
        fluxes = [
            np.einsum("ij,j...", tensor, grad(u)).transpose(2, 0, 1) for tensor in (left, right)
        ]
        return dot(np.where(w.x[0] < 4, *fluxes), grad(v))

    rates = np.linalg.solve(mass.assemble(basis).toarray(), stiffness.assemble(basis).toarray())
    initial = 100 - 80 * np.exp(-np.sum((MESH.points - (4.5, 3)) ** 2, axis=1) / 4)
    return np.array([scipy.linalg.expm(-time * rates) @ initial for time in times])


FRAMES = series(4 * np.eye(2), np.eye(2))


def save(path, frames=FRAMES, points=MESH.points, **options):
    """As Gmsh would, with region 2 named, if the extension is `.msh`."""
    gmsh = str(path).lower().endswith(".msh")
    labels = ["gmsh:physical", "gmsh:geometrical"] if gmsh else ["region"]
    content = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 1))),
        MESH.cells,
        {f"frame_{number:02}": frame for number, frame in enumerate(frames)},
        {name: [MESH.regions] for name in labels},
        {NAME: np.array([2, 2])} if gmsh else None,
    )
    content.write(path, "gmsh22" if gmsh else None, **options)
    return path


def test_a_fit_is_printed_and_written(difphys, result, tmp_path, check_report, hostile):
    status, out, err = difphys("frap", save(f"{hostile}.vtu"), "--dt", 0.5, "--out", "a/b")
    assert (status, err) == (0, "")
    assert all(part in out for part in ("Converged", "µm²/s", "micrometers", "4.0000"))

    found = result("a/b")
    assert found["converged"] is True
    assert {"message", "seconds", "versions", "noise", "notes", "units"} <= set(found)
    assert found["history"][-1]["objective"] < 1e-6 * found["history"][0]["objective"]
    assert found["settings"]["dt"] == 0.5
    assert [set(r) for r in found["regions"]] == [
        {"label", "diffusivity", "std", "identifiable"}
    ] * 2
    assert [r["diffusivity"] for r in found["regions"]] == pytest.approx([4, 1], rel=1e-4)

    written = meshio.read(tmp_path / "a/b/fit.vtu")
    data, fit, residual = (written.point_data[f"{n}_02"] for n in ("frame", "fit", "residual"))
    np.testing.assert_array_equal(data, FRAMES[2])
    np.testing.assert_allclose(fit, data, atol=1e-3)
    np.testing.assert_array_equal(residual, data - fit)
    expected = np.where(MESH.regions == 1, 4, 1)
    np.testing.assert_allclose(written.cell_data["diffusivity"][0], expected, rtol=1e-4)
    assert (tmp_path / "a/b/report.html").read_text("utf-8").count("<img") == 6
    check_report("a/b", f"{hostile}.vtu")


def test_names_stay_text_and_the_noise_level_is_used(difphys, result, tmp_path):
    path = save("[bold]&$_$.MSH", FRAMES.round().astype(float))
    status, out, _ = difphys("frap", path, "--times", "7,7.5,8", "--noise", 3, "--start", 2)
    assert status == 0
    assert f"2 {NAME}" in out
    page = (tmp_path / "results/report.html").read_text("utf-8")
    assert html.escape(NAME) in page
    assert html.escape(path) in page
    assert "<b>" not in page
    found = result()
    assert found["regions"][1]["name"] == NAME
    assert found["regions"][1]["diffusivity"] == pytest.approx(1, rel=0.03)
    assert (found["noise"], found["settings"]["start"]) == pytest.approx((3, 2))


def test_an_earlier_result_is_replaced_only_on_request(difphys, result, tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "results/result.json").write_text("{}")
    status, _, err = difphys("frap", save("cell.vtu"), "--dt", 0.5)
    assert (status, result()) == (2, {})
    assert "--overwrite" in err
    assert difphys("frap", "cell.vtu", "--dt", 0.5, "--overwrite").status == 0
    assert result()["converged"]


def test_a_tensor_is_reported_with_its_axis(difphys, result, tmp_path):
    axis = np.array([np.cos(np.radians(120)), np.sin(np.radians(120))])
    tensor = np.eye(2) + 2 * np.outer(axis, axis)
    path = save("cell.msh", series(4 * np.eye(2), tensor, (0, 0.3, 1)))
    assert difphys("frap", path, "--times", "0,0.3,1", "--tensor", f"{NAME}:-60").status == 0
    region = result()["regions"][1]
    assert [region[key] for key in ("major", "minor", "angle")] == pytest.approx([3, 1, 120], 1e-4)
    assert "elevation" not in region
    written = meshio.read(tmp_path / "results/fit.vtu").cell_data["tensor"][0]
    np.testing.assert_allclose(written[-1].reshape(3, 3), np.pad(tensor, (0, 1)), atol=1e-3)


def test_running_out_of_steps_is_said_once_and_still_written(difphys, result, tmp_path):
    status, out, err = difphys("frap", save("cell.vtu"), "--dt", 0.5, "--max-steps", 1)
    assert status == 1
    assert (out + err).count("Not converged") == err.count("--max-steps") == err.count("\n") == 1
    assert result()["converged"] is False
    assert (tmp_path / "results/fit.vtu").exists()


def test_a_model_that_fails_at_the_start_still_gives_a_result(difphys, result, monkeypatch):
    failed = dp.Result(
        np.ones(2), None, None, np.inf, False, "Failed at the start.", [], status=dp.Status.SINGULAR
    )
    failed.history.append({"step": 0, "objective": np.inf, "gradient_norm": np.nan})
    monkeypatch.setattr("difphys.applications.frap._fit.minimize", lambda *_, **__: failed)
    status, out, err = difphys("frap", save("cell.vtu"), "--dt", 0.5)
    assert (status, err) == (1, "Failed at the start.\n")
    assert "not estimates" in out
    assert [(r["std"], r["identifiable"]) for r in result()["regions"]] == [(None, False)] * 2


def test_each_name_builds_its_method():
    methods = [_build(MethodName(name), 7) for name in ("gauss-newton", "newton", "block-kkt")]
    assert [type(method) for method in methods] == [dp.GaussNewton, dp.Newton, dp.BlockKKT]
    assert {method.max_steps for method in methods} == {7}
    assert methods[2].proximal == 1e-5


def assert_refused(outcome, folder, *phrases):
    assert (outcome.status, outcome.out) == (2, "")
    message = outcome.err.splitlines()[-1]
    assert message.startswith("Error: ")
    assert all(phrase in message for phrase in phrases), message
    assert [path for path in folder.iterdir() if path.is_dir() and path.suffix != ".vtu"] == []


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("", "--dt"),
        *((f"--dt {dt}", "--dt") for dt in ("0", "-1", "nan", "inf", "soon")),
        ("--dt 1 --times 0,1,2", "not both"),
        ("--times 0,1", "2 times for 3 frames"),
        ("--times 0,2,2", "must rise"),
        ("--times 0,nan,2", "--times"),
        ("--times times.csv", "times.csv"),
        ("--dt 1 --tensor 9", "no region '9'; the mesh has 1, 2"),
        ("--dt 1 --tie 1,[/nucleus]", "no region '[/nucleus]'"),
        *((f"--dt 1 --tensor {t}", "LABEL:ANGLE") for t in ("2:", ":3", "2:nan", "2:1:2:3")),
        ("--dt 1 --tensor 2:10:20", "3D"),
        ("--dt 1 --tensor 2 --tensor 2:30", "twice"),
        *((f"--dt 1 --tie {tie}", "two or more") for tie in ("1", "1,1", "1,,2")),
        ("--dt 1 --tie 1,2 --tensor 2", "tied"),
        ("--dt 1 --start 0", "--start"),
        ("--dt 1 --noise -1", "--noise"),
        ("--dt 1 --max-steps 0", "--max-steps"),
        ("--dt 1 --method guess", "gauss-newton"),
        ("--dt 1 --out cell.vtu", "is a file"),
    ],
)
def test_bad_flags_get_one_message(difphys, tmp_path, flags, phrase):
    assert_refused(difphys("frap", save("cell.vtu"), *flags.split()), tmp_path, phrase)


@pytest.mark.parametrize(
    ("name", "spoil", "phrase"),
    [
        ("nan.vtu", lambda path: save(path, np.where(FRAMES < 30, np.nan, FRAMES)), "NaN"),
        ("single.vtu", lambda path: save(path, FRAMES[:1]), "only one frame"),
        ("flat.vtu", lambda path: save(path, points=MESH.points.clip(max=8)), "degenerate"),
        ("cut.vtu", lambda path: path.write_bytes(save(path).read_bytes()[:900]), "truncated"),
        ("cell.tif", lambda path: path.write_bytes(b"II*\0"), "truncated"),
        ("cell.docx", lambda path: path.write_bytes(b"PK"), "mesh format"),
        ("folder.vtu", lambda path: path.mkdir(), "folder"),
        ("[red]absent.vtu", lambda path: None, "does not exist"),
    ],
)
def test_bad_files_get_one_message_that_names_them(difphys, tmp_path, name, spoil, phrase):
    spoil(tmp_path / name)
    outcome = difphys("frap", name, "--dt", 1)
    assert_refused(outcome, tmp_path, f"Error: {name}: ", phrase)
    assert outcome.err.count("\n") == 1
