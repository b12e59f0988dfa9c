"""`python -m difphys`, for where the `difphys` script is not on the path."""

from difphys.cli import main

if __name__ == "__main__":
    main()
