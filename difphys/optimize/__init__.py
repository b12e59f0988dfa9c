"""One driver and the methods that it runs. The public names are those of `difphys` itself."""
