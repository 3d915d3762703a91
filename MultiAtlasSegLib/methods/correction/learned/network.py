"""A small neural network that decides between two labels, in NumPy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.progress import Progress

_WIDTHS = (160, 64)
_BATCH = 512
_LEARNING_RATE, _WEIGHT_DECAY = 3e-3, 0.05
_MOMENTUM, _SQUARE_MOMENTUM = 0.9, 0.99
_FEATURE_LIMIT_SIGMAS = 5.0  # a scan unlike any atlas must not push the network where it was never trained
_SCALING_SAMPLES = 50_000


@dataclass(frozen=True, eq=False)
class Questions:
    """Per row, a choice between two labels: `features` (n, f), the labels' `kinds` (n, 2), and prior `log_odds`."""

    features: np.ndarray
    kinds: np.ndarray
    log_odds: np.ndarray

    def __len__(self) -> int:
        return len(self.log_odds)

    def rows(self, chosen: np.ndarray) -> Questions:
        return Questions(self.features[chosen], self.kinds[chosen], self.log_odds[chosen])


@dataclass(frozen=True, eq=False)
class Network:
    """Two hidden layers. Each label's kind adds a learned vector to the first, so that one network serves all labels.

    Its output is added to the prior log odds: an untrained network changes nothing.
    """

    arrays: Mapping[str, np.ndarray]

    def log_odds(self, questions: Questions) -> np.ndarray:
        """Return the log odds that the second label is the right one."""
        return self._forward(questions)[-1]

    def gradients(self, questions: Questions, answers: np.ndarray) -> dict[str, np.ndarray]:
        """Return the gradient of the mean cross-entropy by each trained array."""
        inputs, first, second, log_odds = self._forward(questions)
        by_output = (probability(log_odds) - answers) / len(answers)
        by_second = np.outer(by_output, self.arrays["output"]) * (second > 0)
        by_first = (by_second @ self.arrays["second"].T) * (first > 0)
        gradients = {
            "output": by_output @ second,
            "second": first.T @ by_second,
            "second_bias": by_second.sum(axis=0),
            "first": inputs.T @ by_first,
            "first_bias": by_first.sum(axis=0),
        }
        for name, kinds in zip(("winner", "rival"), questions.kinds.T, strict=True):
            present, ranks = np.unique(kinds, return_inverse=True)
            gradients[name] = np.zeros_like(self.arrays[name])
            gradients[name][present] = (ranks == np.arange(len(present))[:, None]).astype(by_first.dtype) @ by_first
        return gradients

    def _forward(self, questions: Questions) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        arrays = self.arrays
        inputs = questions.features - arrays["mean"]
        inputs *= arrays["scale"]
        np.clip(inputs, -_FEATURE_LIMIT_SIGMAS, _FEATURE_LIMIT_SIGMAS, out=inputs)
        first = inputs @ arrays["first"]
        first += arrays["first_bias"]
        first += arrays["winner"][questions.kinds[:, 0]]
        first += arrays["rival"][questions.kinds[:, 1]]
        np.maximum(first, 0, out=first)
        second = np.maximum(first @ arrays["second"] + arrays["second_bias"], 0)
        return inputs, first, second, second @ arrays["output"] + questions.log_odds


def probability(log_odds: np.ndarray) -> np.ndarray:
    return np.asarray(0.5 + 0.5 * np.tanh(0.5 * log_odds))


def train_network(
    questions: Questions, answers: np.ndarray, *, kind_count: int, epochs: int, progress: Progress | None = None
) -> Network:
    """Fit a network by AdamW (Loshchilov and Hutter 2019). `answers` is true where the second label is right."""
    progress, random = progress or Progress(), np.random.default_rng(0)
    arrays = _untrained(questions, kind_count, random)
    network, targets = Network(arrays), answers.astype(np.float32)
    means, squares = ({name: np.zeros_like(array) for name, array in arrays.items()} for _ in range(2))
    batches = -(-len(questions) // _BATCH)
    for epoch in range(epochs):
        for number, rows in enumerate(np.array_split(random.permutation(len(questions)), batches)):
            step = epoch * batches + number
            done = step / (epochs * batches)
            if step % 100 == 0:
                progress.update(done)
            rate = _LEARNING_RATE * min(20 * done + 0.01, 1 - done)  # a short rise, then a fall to 0
            for name, gradient in network.gradients(questions.rows(rows), targets[rows]).items():
                means[name] += (1 - _MOMENTUM) * (gradient - means[name])
                squares[name] += (1 - _SQUARE_MOMENTUM) * (gradient * gradient - squares[name])
                arrays[name] *= 1 - rate * _WEIGHT_DECAY
                arrays[name] -= rate * means[name] / (np.sqrt(squares[name]) + 1e-7)
    return network


def _untrained(questions: Questions, kind_count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    sample = questions.features[:: len(questions) // _SCALING_SAMPLES + 1].astype(np.float64)
    inputs, (first, second) = sample.shape[1], _WIDTHS
    arrays = {
        "mean": sample.mean(axis=0),
        "scale": 1 / (sample.std(axis=0) + 1e-3),
        "first": random.normal(0, inputs**-0.5, (inputs, first)),
        "first_bias": np.zeros(first),
        "winner": np.zeros((kind_count, first)),
        "rival": np.zeros((kind_count, first)),
        "second": random.normal(0, (first / 2) ** -0.5, (first, second)),
        "second_bias": np.zeros(second),
        "output": np.zeros(second),
    }
    return {name: array.astype(np.float32) for name, array in arrays.items()}
