"""Models, problems and their derivatives. The public names are those of `difphys` itself."""
