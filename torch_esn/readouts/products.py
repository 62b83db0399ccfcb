"""The setting `products`, which `Ridge` and `GramAccumulator` share."""

from typing import Any

from torch import nn

from torch_esn import _checks
from torch_esn_kernels.products import PRODUCTS


def checked_products(products: str, float32_products: bool) -> str:
    """The one setting that the two arguments stand for."""
    products = _checks.choice("products", products, PRODUCTS)
    if not _checks.flag("float32_products", float32_products):
        return products
    _checks.choice("products, with float32_products=True,", products, ("auto", "float32"))
    return "float32"


class HasProducts(nn.Module):
    """Gives `products="float32"` its other name, under which pickles of release 0.1 hold it."""

    products = "auto"

    @property
    def float32_products(self) -> bool:
        return self.products == "float32"

    @float32_products.setter
    def float32_products(self, wanted: bool) -> None:
        if _checks.flag("float32_products", wanted) != self.float32_products:
            self.products = "float32" if wanted else "auto"

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = {"products": "float32" if state.pop("float32_products", False) else "auto"}
        super().__setstate__(older | state)
