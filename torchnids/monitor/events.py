"""A TensorBoard event file. Each report is one record, written at once, so a killed run keeps them all."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

_PREFIX = "events.out.tfevents"


def holds_events(folder: Path) -> bool:
    return any(folder.glob(f"{_PREFIX}.*"))


class EventFile:
    """A new file in `folder`. TensorBoard drops what older ones hold for `start` and later steps."""

    def __init__(self, folder: Path, start: int) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._event, self.start = event_pb2.Event, start
        folder.mkdir(parents=True, exist_ok=True)
        seconds, rest = divmod(time.time_ns(), 10**9)  # Files are read in the order of their names.
        self._records = RecordWriter((folder / f"{_PREFIX}.{seconds}.{rest:09d}.torchnids").open("xb", 0))
        self._write(self._event(file_version="brain.Event:2"))
        self._write(self._event(step=start, session_log={"status": event_pb2.SessionLog.START}))

    def _write(self, event: Any) -> None:
        event.wall_time = time.time()
        self._records.write(event.SerializeToString())

    def report(self, step: int, scalars: Mapping[str, float], samples: Mapping[str, np.ndarray]) -> None:
        """Scalars, and a histogram of the finite values of each sample."""
        event = self._event(step=step)
        for tag, number in scalars.items():
            event.summary.value.add(tag=tag, simple_value=number)
        for tag, sample in samples.items():
            values = sample[np.abs(sample) < 1e150]
            if len(values):
                low, high = float(values.min()), float(values.max())
                width = max(high - low, 1e-6 * abs(high), 1e-300) / 16
                counts = np.bincount(np.minimum((values - low) / width, 15).astype(np.int64))
                histogram = event.summary.value.add(tag=tag).histo
                histogram.min, histogram.max, histogram.num = low, high, len(values)
                histogram.sum, histogram.sum_squares = values.sum(), np.square(values).sum()
                histogram.bucket_limit.extend(low + width * np.arange(1, len(counts) + 1))
                histogram.bucket.extend(counts.tolist())
        self._write(event)

    def image(self, step: int, tag: str, png: bytes, side: int) -> None:
        image = {"height": side, "width": side, "colorspace": 3, "encoded_image_string": png}
        self._write(self._event(step=step, summary={"value": [{"tag": tag, "image": image}]}))

    def hyperparameters(self, values: Mapping[str, Any]) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        # With no trial named, TensorBoard would merge the runs that have equal hyperparameters.
        summary = hparams_pb(_flat(values), trial_id="")
        self._write(self._event(step=self.start, summary=summary))

    def close(self) -> None:
        self._records.close()


def _flat(values: Mapping[Any, Any], prefix: str = "") -> dict[str, bool | float | str]:
    flat: dict[str, bool | float | str] = {}
    for key, value in values.items():
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{key}.")
        elif isinstance(value, numbers.Real) and math.isfinite(value):
            flat[f"{prefix}{key}"] = value if isinstance(value, bool) else float(value)
        else:
            flat[f"{prefix}{key}"] = str(value)[:200]
    return flat
