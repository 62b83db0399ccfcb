"""A deep hybrid: frozen reservoirs between trained mixing layers, with residual connections.

The task: name a digit whose pixels come one a step, in a fixed random order. It takes scikit-learn's small
digits, or MNIST from a NumPy archive that has the array `x_train` and its labels `y_train`.

    python -m examples.deep_hybrid [--mnist FILE] [--lightning] [--epochs N]
"""

import argparse
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_esn.reservoirs import diagonal

LEARNING_RATE = 3e-3


class Memory(nn.Module):
    """Reads the pixels, and shows its state a few times on the way, so that later layers take few steps."""

    def __init__(self, sample: Tensor, units: int = 512, looks: int = 4) -> None:
        super().__init__()
        self.reservoir, self.looks = diagonal(1, units, modulus=(0.999, 0.9999)), looks
        self.mean, self.scale = torch.zeros(()), torch.ones(())
        states = self(sample)
        self.mean, self.scale = states.mean(0), (states - states.mean(0)).std()

    def forward(self, pixels: Tensor) -> Tensor:
        stride = pixels.shape[1] // self.looks
        # The clone lets the other states go. Small batches keep those in the cache.
        looks = [self.reservoir(part)[0][:, stride - 1 :: stride].clone() for part in pixels.split(16)]
        return torch.cat(looks).sub_(self.mean).div_(self.scale)


class Block(nn.Module):
    """A frozen reservoir mixes the steps, and a trained layer mixes the features."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.reservoir = diagonal(width, width, modulus=(0.3, 0.9), input_scaling=(3 / width) ** 0.5)
        self.mix = nn.Sequential(nn.GELU(), nn.Linear(width, width))

    def forward(self, features: Tensor) -> Tensor:
        states, _ = self.reservoir(self.norm(features))
        return features + self.mix(states)


class Hybrid(nn.Module):
    """From what a `Memory` shows to the scores of ten classes."""

    def __init__(self, units: int = 512, width: int = 192, depth: int = 2, noise: float = 0.75) -> None:
        super().__init__()
        self.noise = noise
        self.body = nn.Sequential(nn.Linear(units, width), nn.GELU(), *(Block(width) for _ in range(depth)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, states: Tensor) -> Tensor:
        if self.training:
            states = states + self.noise * torch.randn_like(states[:, :1])
        return self.head(self.body(states)[:, -1])


def loss_of(scores: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.cross_entropy(scores, labels, label_smoothing=0.1)


def optimiser_of(model: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), LEARNING_RATE, weight_decay=0.05, fused=True)


def train(model: Hybrid, loader: DataLoader, epochs: int) -> None:
    optimiser = optimiser_of(model)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, epochs)
    for _ in range(epochs):
        for states, labels in loader:
            optimiser.zero_grad()
            loss_of(model(states), labels).backward()
            optimiser.step()
        schedule.step()


def train_in_lightning(model: Hybrid, loader: DataLoader, epochs: int) -> None:
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.model = model

        def training_step(self, batch: list[Tensor]) -> Tensor:
            return loss_of(self.model(batch[0]), batch[1])

        def configure_optimizers(self) -> Any:
            optimiser = optimiser_of(self)
            return [optimiser], [torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, epochs)]

    lightning.Trainer(max_epochs=epochs, devices=1, logger=False, enable_checkpointing=False).fit(
        Task(), loader
    )


def permuted(images: np.ndarray) -> Tensor:
    """(digits, pixels, 1), from 0 to 1."""
    pixels = images.reshape(len(images), -1)
    order = np.random.default_rng(0).permutation(pixels.shape[1])
    return torch.tensor(pixels[:, order, None], dtype=torch.float32).contiguous() / pixels.max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--mnist", type=np.load, metavar="FILE")
    parser.add_argument("--lightning", action="store_true")
    parser.add_argument("--epochs", type=int, default=15)
    options = parser.parse_args()
    if options.mnist:
        images, classes = options.mnist["x_train"], options.mnist["y_train"]
    else:
        from sklearn.datasets import load_digits

        images, classes = load_digits(return_X_y=True)

    torch.manual_seed(0)
    pixels, labels, split = permuted(images), torch.tensor(classes).long(), len(images) * 5 // 6
    states = Memory(pixels[:1000])(pixels)  # Nothing before it is trained, so it runs once.
    model, loader = Hybrid(), DataLoader(TensorDataset(states[:split], labels[:split]), 128, shuffle=True)
    (train_in_lightning if options.lightning else train)(model, loader, options.epochs)
    with torch.no_grad():
        right = model.eval()(states[split:]).argmax(1) == labels[split:]
    print(f"accuracy on the last sixth of the digits: {right.float().mean():.1%}")


if __name__ == "__main__":
    main()
