"""Every method on both orthogonal networks, with five lr trials and three seeds each."""

from __future__ import annotations

import argparse
import contextlib
import sys
from pathlib import Path

from helpers import measure

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import orthogonal_cnn
import orthogonal_rnn
from support import digits

MODELS = {
    "rnn_near": ("RNN, `--spread 0.02`", orthogonal_rnn, ["--spread", "0.02"]),
    "rnn_wide": ("RNN, `--spread 0.125`", orthogonal_rnn, ["--spread", "0.125"]),
    "cnn": ("CNN", orthogonal_cnn, []),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--out", type=Path, default="runs/networks", help="for plots and logs")
    args = parser.parse_args()
    columns = {}
    for key in args.only:
        title, example, flags = MODELS[key]
        flags = [*flags, "--seeds", "3", "--methods", *digits.METHODS, "--out", str(args.out / key)]
        with contextlib.redirect_stdout(sys.stderr):
            columns[title] = example.main(flags)
    rows = [
        [name, *("{1}, lr {0}, {2} ms".format(*scores[name]) for scores in columns.values())]
        for name in digits.METHODS
    ]
    print(measure.machine(), measure.table(["", *columns], rows), sep="\n\n")


if __name__ == "__main__":
    main()
