"""Time and memory for a stack of 1024 x 1024 x 200, from cold."""

import tifffile

from experiments._command import difphys
from experiments._common import arguments, record
from experiments.frap._frap_stacks import PIXEL, closed_form, photographed

if __name__ == "__main__":
    options = arguments(__doc__)
    size, frames, dt = (32, 8, 0.125) if options.quick else (1024, 199, 6.4)
    stack = options.out / "stack.tif"
    clean, _ = closed_form("gaussian", size, frames, dt)
    tifffile.imwrite(stack, photographed(clean, 0), imagej=True, metadata={"axes": "TYX"})
    del clean
    flags = "--pixel-size", PIXEL, "--dt", dt
    result = difphys(options, options.out / "fit", "frap", stack, *flags)
    for path in (stack, options.out / "fit" / "fit.tif"):
        path.unlink()
    figures = {key: result[key] for key in ("wall_seconds", "peak_gigabytes", "mobile_fraction")}
    figures["diffusivity"] = result["regions"][0]["diffusivity"]
    print(figures, "for a truth of 0.8 and 2")
    record(options, figures)
