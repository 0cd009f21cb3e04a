"""Setups as JSON text, which `weights_only=True` and every checkpoint backend carry unchanged."""

import json
from typing import Any

from torch import Tensor

from torch_gmp import prox
from torch_gmp.prox._product import Product
from torch_gmp.prox._setup import Setup


def _describe(setup: Setup) -> dict[str, Any]:
    name = type(setup).__name__
    if getattr(prox, name, None) is not type(setup):
        return {"custom": name}
    fields = {key: value for key, value in vars(setup).items() if not key.startswith("_")}
    if isinstance(setup, Product):
        fields["setups"] = [_describe(part) for part in setup.setups]
    return {"type": name} | {key: item.tolist() if isinstance(item, Tensor) else item for key, item in fields.items()}


def _build(fields: dict[str, Any], current: Setup | None) -> Setup:
    if "custom" in fields:
        if current is None or type(current).__name__ != fields["custom"]:
            raise ValueError(
                f"The checkpoint uses the custom prox setup {fields['custom']}, but this optimizer has {current!r}. "
                "Build the optimizer with that setup, then load."
            )
        return current
    name = fields.pop("type")
    if name not in prox.__all__:
        raise ValueError(f"The checkpoint names the unknown prox setup {name!r}. Upgrade torch_gmp.")
    if name == "Product":
        parts = dict(enumerate(current.setups)) if isinstance(current, Product) else {}
        fields["setups"] = [_build(part, parts.get(index)) for index, part in enumerate(fields["setups"])]
    setup: Setup = getattr(prox, name)(**fields)
    return setup


def encode(setup: Setup | None) -> str:
    return json.dumps(None if setup is None else _describe(setup))


def decode(text: str, current: Setup | None) -> Setup | None:
    """Rebuild a built-in setup. A custom one is code, so it is taken from `current`."""
    fields = json.loads(text)
    return None if fields is None else _build(fields, current)
