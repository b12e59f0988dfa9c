"""What the experiment scripts share: flags, the public data, timing and the record of a run."""

import argparse
import contextlib
import json
import os
import platform
import sys
import time
from importlib import metadata
from pathlib import Path

import jax

import difphys as dp
from difphys.settings import default_precision


def arguments(description, extra=None, x64=True, device=None):
    """Parse the common flags, and set the device and the precision."""
    script = Path(sys.argv[0]).stem
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results", script), help="output folder")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument(
        "--device", metavar="KIND[:N]", default=device, help="cpu, gpu or tpu, and how many"
    )
    parser.add_argument("--precision", choices=["single", "double"])
    if extra:
        extra(parser)
    options = parser.parse_args()
    if (options.out / "result.json").exists() and not options.overwrite:
        parser.error(f"{options.out} holds an earlier result; pass --overwrite to replace it")
    try:
        options.devices = dp.configure(device=options.device) or None
        options.precision = options.precision or default_precision(x64)
        dp.configure(precision=options.precision)
    except dp.InputError as error:
        parser.error(str(error))
    options.out.mkdir(parents=True, exist_ok=True)
    return options


SKIPPED = 77  # the exit status of a script that lacks its data or a package
# Where each part of the data folder is published.
SOURCES = {
    "cardiac/acdc-005": "github.com/MATHplus-Young-Academy/P2-Cardiac-Motion (ACDC, patient 5)",
    "cardiac/acdc-0": "github.com/hisham24/HeartSegmentation (ACDC)",
    "cardiac/sunnybrook-01": "github.com/kwu93/image-segmentation (fill its contours as labels)",
    "frap/bilayer-jpeg": "github.com/Dimarfin/FRAP_matlab",
    "frap/bilayer-tiff": "github.com/jonbramble/frap-tool",
    "frap/droplets": "github.com/stcoupe/FRAP-analysis",
    "frap/meshes": "github.com/lu6007/opt-pde (convert its MATLAB files to VTU)",
    "patterns/jaguar.webp": "the US Fish and Wildlife Service (a photograph in the public domain)",
    "poisson-benchmark": "github.com/dealii/code-gallery",
    "registration/ch2": "github.com/ANTsX/ANTsPy",
    "registration/head": "github.com/BrainLesion/tutorials (TCGA-LGG)",
    "registration/histology": "github.com/Borda/BIRL",
    "registration/mni": "github.com/ANTsX/ANTsPy",
    "registration/nirep": "github.com/andreasmang/nirep",
    "registration/slices/r": "github.com/ANTsX/ANTsPy",
    "registration/slices": "github.com/C4IR/FAIR.m",
    "tumor/atlas-tissue": "github.com/m1balcerak/TumorGrowthToolkit",
    "tumor/brats": "github.com/adamkwolf/3d-nii-visualizer (labels of the BraTS challenge)",
    "tumor/dti": "the test data of the TractoR package",
    "tumor/glioblastoma-seg": "the test data of the GLIA tumor solver",
}


def skip(reason):
    print(f"Skipped: {reason}", file=sys.stderr)
    sys.exit(SKIPPED)


@contextlib.contextmanager
def needs_extra(extra):
    """Around the imports of packages that are optional."""
    try:
        yield
    except ImportError as error:
        skip(f'this needs `pip install ".[{extra}]"`: {" ".join(str(error).split())}')


def data_file(name):
    """A file of the public data, which the repository does not hold."""
    source = next(source for start, source in SOURCES.items() if name.startswith(start))
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("DIFPHYS_DATA", default), name)
    if not path.exists():
        skip(f"get {name} from {source}, and put it at {path} or below $DIFPHYS_DATA.")
    return path


def seconds(function):
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def best_seconds(functions, repeats):
    """The least time of each function. They take turns, so that drift affects all alike."""

    def turn(function):
        time.sleep(0.1)  # BLAS threads go on spinning after a call, at the next function's cost
        return min(seconds(function), seconds(function))

    rounds = [[turn(function) for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def gigabytes(usage):
    """The peak memory in a process's `resource.struct_rusage`."""
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _processor():
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _versions():
    found = {"python": platform.python_version()}
    ours = "difphys", "jax", "jaxlib", "equinox", "diffrax", "optax", "optimistix", "numpy", "scipy"
    for package in (*ours, "antspyx", "blackjax", "jax-fem", "petsc4py", "scikit-fem"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def record(options, results, skipped=()):
    """Write `result.json`. `skipped` names the parts that could not be run, and why."""
    for part in skipped:
        print(f"Skipped: {part}.", file=sys.stderr)
    machine = {
        "system": platform.platform(),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "memory_gigabytes": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9,
        "devices": [device.device_kind for device in jax.devices()],
    }
    content = {
        "format_version": 2,
        "versions": _versions(),
        "machine": machine,
        "settings": json.loads(json.dumps(vars(options), default=str)),
        "skipped": list(skipped),
        "results": results,
    }
    partial = options.out / "result.json.partial"
    partial.write_text(json.dumps(content, indent=2, default=float) + "\n")
    partial.replace(options.out / "result.json")
