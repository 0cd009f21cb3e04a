"""Prox setups: a feasible set, with the geometry in which steps on it are taken."""

from torch_gmp.prox._ball import Ball, NonNegativeBall
from torch_gmp.prox._box import Box, NonNegative, Unconstrained
from torch_gmp.prox._entropy import Entropy, Spectrahedron
from torch_gmp.prox._power_norm import L1L2, NuclearBall
from torch_gmp.prox._product import Product
from torch_gmp.prox._setup import Euclidean, Setup
from torch_gmp.prox._simplex import L1Ball, Simplex

__all__ = [
    "L1L2",
    "Ball",
    "Box",
    "Entropy",
    "Euclidean",
    "L1Ball",
    "NonNegative",
    "NonNegativeBall",
    "NuclearBall",
    "Product",
    "Setup",
    "Simplex",
    "Spectrahedron",
    "Unconstrained",
]
