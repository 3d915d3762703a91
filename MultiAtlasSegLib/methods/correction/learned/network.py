"""A small neural network that decides between two labels, in NumPy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.progress import Progress

_WIDTHS = (96, 48)
_BATCH, _FEWEST_BATCHES = 2048, 40
_LEARNING_RATE, _WEIGHT_DECAY = 0.01, 0.5
_MOMENTUM, _SQUARE_MOMENTUM = 0.9, 0.99
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # a quintic that drives singular values towards 1 (Jordan et al. 2024)
_MATRICES = ("first", "second")
_FEATURE_LIMIT_SIGMAS = 5.0  # a scan unlike any atlas must not push the network where it was never trained
_FEATURE_STEP = np.float32(_FEATURE_LIMIT_SIGMAS / 127)  # standardised features are held in one byte
_NOISE_SIGMAS = 0.15  # added in training, so that features do not give away which atlas a voxel is from
_SCALING_SAMPLES = 50_000


@dataclass(frozen=True, eq=False)
class Questions:
    """Per row, a choice between two labels: `features` (n, f), the labels' `kinds` (n, 2), and prior `log_odds`."""

    features: np.ndarray
    kinds: np.ndarray
    log_odds: np.ndarray

    def __len__(self) -> int:
        return len(self.log_odds)

    def rows(self, chosen: np.ndarray | slice) -> Questions:
        return Questions(self.features[chosen], self.kinds[chosen], self.log_odds[chosen])


@dataclass(frozen=True, eq=False)
class Scaling:
    """What gives each feature a mean of 0 and a standard deviation of 1."""

    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, parts: list[np.ndarray]) -> Scaling:
        stride = sum(map(len, parts)) // _SCALING_SAMPLES + 1
        sample = np.concatenate([part[::stride] for part in parts], dtype=np.float64)
        return cls(sample.mean(axis=0).astype(np.float32), (1 / (sample.std(axis=0) + 1e-3)).astype(np.float32))

    def inputs(self, features: np.ndarray) -> np.ndarray:
        inputs = features - self.mean
        inputs *= self.scale
        return np.asarray(np.clip(inputs, -_FEATURE_LIMIT_SIGMAS, _FEATURE_LIMIT_SIGMAS, out=inputs))

    def packed(self, features: np.ndarray) -> np.ndarray:
        """Return the `inputs` in one byte each, row after row."""
        return np.asarray(np.rint(self.inputs(features) / _FEATURE_STEP).astype(np.int8, order="C"))


def unpacked(packed: np.ndarray) -> np.ndarray:
    inputs = packed.astype(np.float32)
    inputs *= _FEATURE_STEP
    return inputs


@dataclass(frozen=True, eq=False)
class Network:
    """Two hidden layers, which serve all labels. Its output is a change of the prior log odds, and starts at 0.

    Each of the two labels has learned vectors, which add to the first layer's bias and to the output's weights.
    """

    arrays: Mapping[str, np.ndarray]

    def change(self, inputs: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Return what to add to the log odds that the second label is the right one."""
        return self._forward(inputs, kinds)[-1]

    def gradients(self, questions: Questions, answers: np.ndarray) -> dict[str, np.ndarray]:
        """Return the gradient of the mean cross-entropy by each array. The features are standardised."""
        chooser, first, second, output, change = self._forward(questions.features, questions.kinds)
        by_output = ((probability(change + questions.log_odds) - answers) / len(answers))[:, None]
        by_second = by_output * output
        by_second *= second > 0
        by_first = by_second @ self.arrays["second"].T
        by_first *= first > 0
        return {
            "first": questions.features.T @ by_first,
            "second": first.T @ by_second,
            "second_bias": by_second.sum(axis=0),
            "biases": chooser.T @ by_first,
            "outputs": chooser.T @ (by_output * second),
        }

    def _forward(
        self, inputs: np.ndarray, kinds: np.ndarray
    ) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        from scipy import sparse

        arrays = self.arrays
        # Row 0 of the labels' vectors serves all. Then come each kind's as the first label, and as the second.
        slots = np.zeros((len(kinds), 3), np.int32)
        slots[:, 1:] = 2 * kinds.astype(np.int32) + (1, 2)
        starts = np.arange(0, slots.size + 1, 3, dtype=np.int32)
        ones = np.ones(slots.size, inputs.dtype)
        chooser = sparse.csr_matrix((ones, slots.ravel(), starts), (len(slots), len(arrays["biases"])))
        first = inputs @ arrays["first"]
        first += chooser @ arrays["biases"]
        np.maximum(first, 0, out=first)
        second = first @ arrays["second"]
        second += arrays["second_bias"]
        np.maximum(second, 0, out=second)
        output = chooser @ arrays["outputs"]
        return chooser, first, second, output, np.einsum("ij,ij->i", second, output)


def probability(log_odds: np.ndarray) -> np.ndarray:
    return np.asarray(0.5 + 0.5 * np.tanh(0.5 * log_odds))


def train_network(
    questions: Questions,
    answers: np.ndarray,
    rows: np.ndarray,
    *,
    kind_count: int,
    epochs: int,
    seed: int = 0,
    progress: Progress | None = None,
) -> Network:
    """Fit a network. Its two matrices descend along their orthogonalised momentum (Muon), and all else by AdamW.

    Args:
        questions: With features from `Scaling.packed`.
        answers: True where the second label is right.
        rows: The questions to learn from.
        kind_count: One more than the largest kind.
        epochs: How often each row is used.
        seed: Of the first weights, the order of the rows and the noise.
    """
    progress, random = progress or Progress(), np.random.default_rng(seed)
    width = questions.features.shape[1]
    arrays = _untrained(width, kind_count, random)
    network, targets = Network(arrays), answers.astype(np.float32)
    noise = random.standard_normal((4 * _BATCH, width), np.float32) * np.float32(_NOISE_SIGMAS)
    means, squares = ({name: np.zeros_like(array) for name, array in arrays.items()} for _ in range(2))
    batches = max(len(rows) // _BATCH, min(_FEWEST_BATCHES, len(rows)))
    for epoch in range(epochs if batches else 0):
        for number, chosen in enumerate(np.array_split(random.permutation(rows), batches)):
            step = epoch * batches + number
            done = step / (epochs * batches)
            if step % 20 == 0:
                progress.update(done)
            rate = _LEARNING_RATE * min(20 * done + 0.01, 1 - done)  # a short rise, then a fall to 0
            inputs = unpacked(questions.features.take(chosen, axis=0))
            inputs += noise[random.integers(2 * _BATCH) :][: len(chosen)]
            batch = Questions(inputs, questions.kinds[chosen], questions.log_odds[chosen])
            for name, gradient in network.gradients(batch, targets[chosen]).items():
                means[name] += (1 - _MOMENTUM) * (gradient - means[name])
                if name in _MATRICES:
                    direction = _orthogonalised(means[name])
                else:
                    squares[name] += (1 - _SQUARE_MOMENTUM) * (gradient * gradient - squares[name])
                    spread = np.sqrt(squares[name])
                    direction = means[name] / (spread + spread.mean() + 1e-12)  # rare labels move less
                arrays[name] *= 1 - rate * _WEIGHT_DECAY
                arrays[name] -= rate * direction
    return network


def _orthogonalised(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix with its singular values brought near 1."""
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / (np.linalg.norm(matrix) + np.float32(1e-20))
    for _ in range(4):
        gram = matrix.T @ matrix
        matrix = a * matrix + matrix @ (b * gram + c * (gram @ gram))
    return matrix


def _untrained(width: int, kind_count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    first, second = _WIDTHS
    arrays = {
        "first": random.normal(0, 0.5 * width**-0.5, (width, first)),
        "second": random.normal(0, 0.7 * first**-0.5, (first, second)),
        "second_bias": np.zeros(second),
        "biases": np.zeros((2 * kind_count + 1, first)),
        "outputs": np.zeros((2 * kind_count + 1, second)),
    }
    return {name: array.astype(np.float32) for name, array in arrays.items()}
