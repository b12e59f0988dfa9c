"""Two real series of supported lipid bilayers, from their folders of images and from cold."""

import difphys as dp
from experiments._command import difphys
from experiments._common import arguments, data_file, record

KEYS = "regions", "mobile_fraction", "tradeoff", "notes", "wall_seconds"


def cases():
    jpeg = data_file("frap/bilayer-jpeg")
    tiff = data_file("frap/bilayer-tiff")
    free = [jpeg, "--pixel-size", 0.556, "--prebleach", next(jpeg.glob("*reference.jpg"))]
    rest = ["--pixel-size", 0.3185, "--prebleach", tiff / "prima.tif"]
    files = dp.io.read_series(tiff).files
    return {
        "jpeg": [*free, "--mobile-fraction", 1],
        "jpeg-free": free,
        "tiff": [tiff, *rest],
        "tiff-odd": [*files[::2], *rest],
        "tiff-even": [*files[1::2], *rest],
    }


if __name__ == "__main__":
    options = arguments(
        __doc__, lambda p: p.add_argument("cases", nargs="*", help="by default all")
    )
    available, results = cases(), {}
    for name in options.cases or list(available)[: 1 if options.quick else None]:
        result = difphys(options, options.out / name, "frap", *available[name])
        results[name] = {key: result[key] for key in KEYS}
    for name, result in results.items():
        value, (low, high) = (result["regions"][0][key] for key in ("diffusivity", "interval"))
        print(
            f"{name:10} {value:.3f} um^2/s ({low:.3f} to {high:.3f}), "
            f"mobile {result['mobile_fraction']:.3f}, {result['wall_seconds']:.0f} s"
        )
    print("The author of the JPEG series found 1.46 +- 0.07 um^2/s, with everything mobile.")
    record(options, results)
