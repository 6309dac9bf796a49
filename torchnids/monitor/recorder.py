"""The Monitor class: when to report, and what."""

from __future__ import annotations

import os
import warnings
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchnids.monitor import events, logged, picture
from torchnids.monitor.sites import SiteFigures, visible_views
from torchnids.optim.wrappers import require_ours
from torchnids.topology import Topology
from torchnids.transport.base import PeerError, SumAbandoned
from torchnids.transport.ranks import Ranks

_EVERY = 200
_DOING = "logging"
_CHECKED = ("consensus_error", "residual", "nonzeros")


class Monitor:
    """Writes a run to TensorBoard. Build it on every rank; the first one writes, or each federated site.

        with Monitor("runs/a", optimizer) as monitor:
            for batch in loader:
                ...
                monitor.log(loss)

        solve(problem, callback=Monitor("runs/b"))

    Args:
        log_dir: the run's directory. A resumed run takes the same one.
        optimizer: a torchnids optimizer or a run of `federate`, whose steps then time the reports. Without
            one, `log` counts its own calls and reports the first rank's values alone.
        every: steps between reports, 200 by default. For `solve` the default is every check at first, and
            then one for each 5% of progress.
        hparams: shown beside the optimizer's own settings.
        process_group: for a monitor without an optimizer, the ranks or federation among which one writes.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        optimizer: Any = None,
        every: int | None = None,
        hparams: Mapping[str, Any] | None = None,
        *,
        process_group: Any = None,
    ) -> None:
        optimizer = None if optimizer is None else require_ours(optimizer, "Monitor")
        self.log_dir, self.every = Path(log_dir), every
        self._optimizer, self._hparams = optimizer, dict(hparams or {})
        self._ranks: Ranks = Ranks(process_group) if optimizer is None else optimizer.ranks
        self._file: events.EventFile | None = None
        self._older = events.files_in(self.log_dir)  # Not those of a Monitor that runs beside this one.
        self._drawn: Topology | None = None
        self._sums = logged.LoggedSums()
        self._start: int | None = None
        self._step = 0
        self._reported = self._logged_at = self._spread_at = -1
        self._logged_names: set[str] = set()
        self._run: Any = None
        self._closed = False
        self._sites = SiteFigures(self._ranks, 0)
        if optimizer is None:
            self._prepare()
            return
        with self._ranks.together(_DOING):
            self._prepare()
        self._ranks.agree({"Monitor's every": every})
        self._hook = optimizer.register_round_hook(self._after_round)

    def _prepare(self) -> None:
        if self.every is not None and (type(self.every) is not int or self.every < 1):
            raise ValueError(f"every must be a positive number of steps, got {self.every!r}")
        if self._ranks.writes:
            self.log_dir.mkdir(parents=True, exist_ok=True)

    def log(self, loss: Tensor | float | None = None, *, step: int | None = None, **scalars: Any) -> None:
        """Note a loss, one number or one for each local agent, and any other values by name.

        Each is reported as its mean over the calls and agents since the last report. This call neither
        waits for the device nor talks to other ranks. `step` is for a monitor without an optimizer.
        """
        self._require_open()
        if self._optimizer is None:
            self._begin(self._step + 1 if step is None else step)
        elif step is not None:
            raise ValueError("this Monitor follows its optimizer's steps; leave step out")
        for name, value in (scalars if loss is None else {"loss": loss, **scalars}).items():
            self._sums.add(name, value)
        alone = self._optimizer is None or self._ranks.size == 1
        # A name logged again after its report, as before the next step, belongs to the next report.
        new = self._logged_at != self._step or not self._sums.names & self._logged_names
        if alone and self._start is not None and self._due(self._step) and new:
            self._report_logged(self._step)

    def __call__(self, run: Any) -> None:
        """Report a check of `solve`, as its callback on every rank."""
        self._require_open()
        if self._optimizer is not None or not hasattr(run, "history"):
            raise TypeError(
                "only solve calls a Monitor, which then has no optimizer; in a loop use .log(loss)"
            )
        if run._someone_returned:  # It does not know when the others last reported, so all do so now.
            self._reported = self._spread_at = -1
        now, last, network = run.iterations, self._reported, run._network
        if self._run is not None and run is not self._run and now < self._step:
            raise ValueError(
                f"{self.log_dir} already shows another solve; give each run a Monitor of its own"
            )
        self._run, self._ranks, final = run, network.ranks, run.status != "running"
        self._begin(now)
        if not (final or (now // self.every > last // self.every if self.every else now >= 1.05 * last)):
            return
        sent = (
            self._ranks.sum(torch.tensor([run.bytes_sent], device="cpu"), _DOING)
            if self._ranks.size > 1
            else run.bytes_sent
        )
        scalars, samples = self._checked() | {"bytes_sent": float(sent)}, {}
        scalars |= self._sites.take(now, run.bytes_sent, _DOING)
        if (final or self.every or now >= 2 * self._spread_at) and not self._ranks.secure:
            self._spread_at, x = now, run.x.double()
            spread = (x - network.mean(x, _DOING)).norm(dim=1).cpu().numpy()
            present = network.gather(run.present.double().numpy()) > 0
            samples = {
                "spread": network.gather(spread)[present],
                "lr": network.gather(run.lr.numpy())[present],
            }
        self._write(now, scalars, samples, run.topology)
        self._reported = now

    def close(self) -> None:
        """Report the last step and close the file. With an optimizer, every rank must call this."""
        if self._closed:
            return
        try:
            if self._optimizer is not None and self._start is not None and self._reported != self._step:
                self._report_optimizer()
            if self._run is not None and self._reported != self._step:
                self._write(self._step, self._checked(), {})
            self._report_logged(self._step if self._optimizer is None else self._optimizer.steps)
        finally:
            self._abandon()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:  # The other ranks may not be here, so nothing collective is safe.
            self._abandon()

    def _abandon(self) -> None:
        if self._file is not None:
            self._file.close()
        if self._optimizer is not None:
            self._hook.remove()
        self._closed, self._run = True, None

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError(f"the Monitor of {self.log_dir} is closed; build a new one")

    def _due(self, step: int) -> bool:
        return step % (self.every or _EVERY) == 0

    def _begin(self, step: int) -> None:
        """Move to `step`. After a checkpoint is loaded, a new file supersedes what lay beyond it."""
        if self._start is None or step < self._step:
            self._start, self._sites = step, SiteFigures(self._ranks, step)
            if self._file is not None:
                self._file.close()
            self._file = self._drawn = None
            self._reported = self._logged_at = -1
        self._step = step

    def _after_round(self) -> None:
        """All collectives start here: ranks agree on their rounds, but not on their calls to `log`."""
        step = self._optimizer.steps
        returned = self._optimizer._membership.returned_at == step - 1  # The others have reported on.
        previous = step - 1 if returned else self._step
        follows = returned or (self._start is not None and step > previous)
        self._begin(step)
        try:
            if follows and self._due(previous) and self._logged_at != previous:
                self._report_logged(previous)  # A loss is logged after its step.
            if self._due(step):
                self._report_optimizer()
        except SumAbandoned:  # At every site that is left, so all go on without this report.
            pass
        except PeerError:
            if not self._ranks.away:  # Otherwise the next step takes this site back.
                raise

    def _report_optimizer(self) -> None:
        sites = self._sites.take(self._step, self._optimizer.bytes_sent, _DOING)
        statistics = self._optimizer.statistics() | sites
        by_agent = [name for name, value in statistics.items() if isinstance(value, Tensor)]
        samples = {name: statistics.pop(name).double().cpu().numpy() for name in by_agent}
        self._write(self._step, statistics, samples, self._optimizer.topology)
        self._reported = self._step

    def _report_logged(self, step: int) -> None:
        own = self._sums.take_means()
        self._logged_names = {*own, *(self._logged_names if self._logged_at == step else ())}
        self._logged_at = step
        scalars, samples = logged.over_ranks(
            [own] if self._optimizer is None else visible_views(own, self._ranks, _DOING)
        )
        if scalars or samples:
            self._write(step, scalars, samples)

    def _checked(self) -> dict[str, float]:
        history = self._run.history
        return {name: history[name][-1] for name in _CHECKED} | {"loss": history["objective"][-1]}

    def _write(
        self,
        step: int,
        scalars: dict[str, float],
        samples: dict[str, np.ndarray],
        graph: Topology | None = None,
    ) -> None:
        if not self._ranks.writes:
            return
        file = self._file or self._open(step)
        for name, values in samples.items():
            scalars[name] = float(values.mean())
            scalars[f"{name}/max"] = float(values.max())
        file.report(step, scalars, {f"{name}/agents": values for name, values in samples.items()})
        if graph is not None and graph is not self._drawn:
            file.image(step, "topology", picture.png(graph), picture.SIDE)
            self._drawn = graph

    def _open(self, step: int) -> events.EventFile:
        start = step if self._start is None else min(self._start, step)
        older = [file for file in self._older if file.exists()]
        if start <= 1 and older:
            warnings.warn(
                f"{self.log_dir} holds an earlier run, whose files are renamed to superseded.* so that "
                "TensorBoard shows this one alone; give each run a log_dir of its own",
                stacklevel=2,
            )
        self._file = events.EventFile(self.log_dir, start, older)
        self._older = [self._file.path]
        weakref.finalize(self, self._file.close)
        self._file.hyperparameters(self._settings() | self._hparams)
        return self._file

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"ranks": self._ranks.size}
        if self._run is not None:
            settings |= {"method": self._run._runner.method, "agents": self._run.topology.n}
        if self._optimizer is not None:
            settings |= {"optimizer": type(self._optimizer).__name__, "agents": self._optimizer.topology.n}
            settings |= {name: value for name, value in self._optimizer.defaults.items() if value is not None}
        return settings
