"""Labels of any type as class indices, and classes as JSON."""

import contextlib
from typing import Any

import numpy as np
from torch import Tensor

from torch_esn.data.arrays import Data, is_frame, is_series


def as_vector(labels: Data) -> np.ndarray:
    """Labels as an array, in which tuples and mixed types stay what they are."""
    if isinstance(labels, Tensor):
        return labels.numpy(force=True)
    if is_frame(labels) or is_series(labels):
        return np.asarray(labels.to_numpy())
    if isinstance(labels, list | tuple):
        numeric = all(isinstance(label, int | float | np.number) for label in labels)
        alike = len(set(map(type, labels))) == 1 and isinstance(labels[0], str | bytes | list | np.generic)
        if not (numeric or alike or all(isinstance(label, np.ndarray | Tensor) for label in labels)):
            return _objects(labels)
        if numeric and np.asarray(labels).tolist() != list(labels):  # integers that a float would round
            return _objects(labels)
    return np.asarray(labels)


def encoded(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes, sorted if they can be and else in the order of their coming; and each label's index."""
    values = labels.tolist()
    for index, label in enumerate(values):
        # NaN and NaT differ from themselves, and pandas' NA will not say.
        if label is None or str(label != label) != "False" or label in (np.inf, -np.inf):
            raise ValueError(f"labels must all be known, got {labels[index]} for sequence {index}")
    if labels.dtype == object:
        distinct = list(dict.fromkeys(values))
        with contextlib.suppress(TypeError):
            distinct = sorted(distinct)
        places = {label: place for place, label in enumerate(distinct)}
        classes, indices = _objects(distinct), np.array([places[label] for label in values])
    else:
        classes, indices = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"labels must hold at least 2 classes, got one class: {classes[0]}")
    if classes.dtype.kind == "f" and (classes % 1).any() and len(classes) > max(2, len(labels) / 2):
        raise ValueError(
            f"Unknown label type: continuous. labels must be classes, got {len(classes)} different numbers "
            f"among {len(labels)}: use Regressor, or pass them as text"
        )
    return classes, indices


def to_json(classes: np.ndarray) -> dict[str, Any]:
    stored = {"M": np.int64, "m": np.int64, "S": str}.get(classes.dtype.kind, classes.dtype)
    return {
        "dtype": classes.dtype.str,
        "values": [plain(value) for value in classes.astype(stored).tolist()],
    }


def from_json(saved: dict[str, Any]) -> np.ndarray:
    if np.dtype(saved["dtype"]) == object:
        return _objects([hashable(value) for value in saved["values"]])
    return np.array(saved["values"]).astype(saved["dtype"])


def _objects(values: Any) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) is tuple:
        return [plain(part) for part in label]
    if label is not None and type(label) not in (str, int, float, bool):
        raise TypeError(
            f"only labels that are text, numbers or tuples of them can be saved, got {type(label).__name__}; "
            "pickle takes any"
        )
    return label


def hashable(value: Any) -> Any:
    return tuple(map(hashable, value)) if isinstance(value, list) else value
