"""Half-spaces that hold every solution, and their analytic centre, where the product of their slacks is greatest."""

import torch
from torch import Tensor

CENTRED = 0.9  # Newton's decrement. Below 1, the weights are positive.
MOST_STEPS = 60
RETREAT = 0.75  # from a new cut, as a share of the way to the edge of Dikin's ellipsoid, which lies inside
KEPT = 3  # cuts for each dimension


class CollapsedError(Exception):
    """The polytope is thinner than rounding."""


class Polytope:
    """<normal, x - anchor> <= 0 for each row, within centre + span(basis). The first rows are walls, which stay.

    `weights` balance the normals along the basis. `is_evidence` marks the rows whose normal is g at their anchor.
    """

    def __init__(self, normals: Tensor, anchors: Tensor, inside: Tensor, basis: Tensor) -> None:
        self.normals, self.anchors, self._walls = normals, anchors, len(normals)
        self.is_evidence = normals.new_zeros(len(normals), dtype=torch.bool)
        self.centre, self._basis, self._rows = inside, basis, normals @ basis
        self._recentre()

    @property
    def dimension(self) -> int:
        return self._basis.shape[1]

    def _recentre(self) -> None:
        slacks = (self.normals * (self.anchors - self.centre)).sum(1)
        for _ in range(MOST_STEPS):
            self._scaled = self._rows / slacks[:, None]
            self._factor, failed = torch.linalg.cholesky_ex(self._scaled.T @ self._scaled)
            if failed or not slacks.min() > 0:
                break
            step = -torch.cholesky_solve(self._scaled.sum(0)[:, None], self._factor)[:, 0]
            falls = self._scaled @ step  # of each slack, as a share of it
            share = 1 / (1 + max(float(falls.max()), 0))
            self.centre = torch.addmv(self.centre, self._basis, step, alpha=share)
            if falls.norm() < CENTRED:
                self.weights = (1 + falls) / slacks  # exact, although the centre is not
                return
            slacks = slacks * (1 - share * falls)
        raise CollapsedError

    def cut(self, normal: Tensor, anchor: Tensor, is_evidence: bool) -> None:
        """Add a half-space whose edge passes through the centre, to within rounding."""
        row = normal @ self._basis
        away = torch.cholesky_solve(row[:, None], self._factor)[:, 0]
        self.centre = self.centre - self._basis @ away * (RETREAT / (row @ away).sqrt())
        self.normals, self.anchors = torch.cat([self.normals, normal[None]]), torch.cat([self.anchors, anchor[None]])
        self._rows = torch.cat([self._rows, row[None]])
        self.is_evidence = torch.cat([self.is_evidence, self.is_evidence.new_tensor([is_evidence])])
        self._recentre()

    def tidy(self, wall_anchors: Tensor) -> None:
        """Move the walls outwards, drop the cuts that matter least, and take a basis in which the polytope is round."""
        self.anchors[: self._walls] = wall_anchors
        self._basis = torch.linalg.solve_triangular(self._factor.T, self._basis, upper=True, left=False)
        leverage = torch.linalg.solve_triangular(self._factor, self._scaled.T, upper=False).square().sum(0)
        leverage[: self._walls] = torch.inf
        kept = leverage.topk(min(len(leverage), self._walls + KEPT * (self.dimension + 1))).indices.sort().values
        self.normals, self.anchors, self.is_evidence = self.normals[kept], self.anchors[kept], self.is_evidence[kept]
        self._rows = self.normals @ self._basis
        self._recentre()
