"""A convolutional classifier of digits, whose hidden layers all have orthogonal weights.

As matrices they are 16×9, 32×144, 32×288 and 64×128.
"""

from __future__ import annotations

import geoopt
from torch import Tensor, nn
from torch.func import functional_call

from support import digits

LRS = dict.fromkeys(digits.METHODS, digits.USUAL_LRS) | {"LieMomentum": (0.03, 0.1, 0.3, 1, 3)}


class Convolutional(digits.Classifier):
    manifold, geoopt_manifold = "stiefel_conv", geoopt.EuclideanStiefel

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, stride=2, padding=1), nn.ReLU()),
            *(nn.Conv2d(32, 32, 3, stride=2, padding=1), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(128, 64), nn.ReLU()),
        )
        self.head = nn.Linear(64, 10)
        self.hidden = [i for i, layer in enumerate(self.body) if hasattr(layer, "weight")]
        for weight in self.orthogonal_weights():
            nn.init.orthogonal_(weight)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.body(images.view(-1, 1, 8, 8)))

    def orthogonal_weights(self) -> list[Tensor]:
        return [self.body[i].weight for i in self.hidden]

    def as_matrices(self) -> list[tuple[nn.Module, str]]:
        for i in self.hidden:
            self.body[i] = FromMatrix(self.body[i])
        return [(self.body[i], "matrix") for i in self.hidden]


class FromMatrix(nn.Module):
    """A layer that keeps its weight as a tall matrix, for the peers."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer, self.shape, matrix = layer, layer.weight.shape, layer.weight.detach().flatten(1)
        self.wide = matrix.shape[0] < matrix.shape[1]
        self.matrix = nn.Parameter(matrix.T.contiguous() if self.wide else matrix)
        layer.weight = None

    def forward(self, x: Tensor) -> Tensor:
        weight = (self.matrix.T if self.wide else self.matrix).reshape(self.shape)
        return functional_call(self.layer, {"weight": weight}, x)


def main(argv: list[str] | None = None) -> dict[str, digits.Score]:
    args = digits.parser(__doc__, "orthogonal_cnn", epochs=8).parse_args(argv)
    return digits.compare(Convolutional, LRS, args)


if __name__ == "__main__":
    main()
