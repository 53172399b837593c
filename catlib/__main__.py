"""``python -m catlib``: compare the published result with the scheme's and the model's."""

import argparse

from .paper import comparison

if __name__ == "__main__":
    argparse.ArgumentParser(
        prog="python -m catlib",
        description="Compare the paper's published value and hedge with those of its scheme on "
        "its grid, and of the converged model. The first run also compiles the scheme.",
    ).parse_args()
    print(comparison())
