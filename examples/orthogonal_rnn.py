"""A recurrent classifier with an orthogonal hidden matrix, on digits read pixel by pixel."""

from __future__ import annotations

import geoopt
import torch
from torch import Tensor, nn

from support import digits

HIDDEN = 64
LRS = dict.fromkeys(digits.METHODS, digits.USUAL_LRS) | {
    "LieMomentum": (0.01, 0.03, 0.1, 0.3, 1),
    "parametrization+Adam": (0.001, 0.003, 0.01, 0.03, 0.1),
}


class Recurrent(digits.Classifier):
    manifold, geoopt_manifold = "so", geoopt.CanonicalStiefel

    def __init__(self, spread: float) -> None:
        super().__init__()
        self.rnn = nn.RNN(1, HIDDEN, nonlinearity="relu")
        self.head = nn.Linear(HIDDEN, 10)
        # Near the identity, a ReLU network remembers the first pixels from the start.
        nudge = spread * torch.randn(HIDDEN, HIDDEN)
        self.rnn.weight_hh_l0.data = torch.linalg.matrix_exp(nudge - nudge.T)
        nn.init.zeros_(self.rnn.bias_ih_l0)
        nn.init.zeros_(self.rnn.bias_hh_l0)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.rnn(images.T[..., None])[1][0])

    def orthogonal_weights(self) -> list[Tensor]:
        return [self.rnn.weight_hh_l0]

    def as_matrices(self) -> list[tuple[nn.Module, str]]:
        return [(self.rnn, "weight_hh_l0")]


def main(argv: list[str] | None = None) -> dict[str, digits.Score]:
    parser = digits.parser(__doc__, "orthogonal_rnn", epochs=25)
    parser.add_argument("--spread", type=float, default=0.02, help="of the start about identity")
    args = parser.parse_args(argv)
    return digits.compare(lambda: Recurrent(args.spread), LRS, args)


if __name__ == "__main__":
    main()
