"""Events are read back with TensorBoard's own reader."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data
from torch import nn

import torchnids
from tests.launch import run_ranks
from torchnids import Monitor, Replicas, Topology, problems, prox, solve
from torchnids.monitor import picture


def read(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0, "images": 0}).Reload()


def curve(folder, tag):
    events = read(folder).Scalars(tag)
    assert len({event.step for event in events}) == len(events)
    return {event.step: event.value for event in events}


def hparams(folder):
    content = read(folder).PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    values = parse_session_start_info_plugin_data(content).hparams
    return {name: getattr(value, value.WhichOneof("kind")) for name, value in values.items()}


def table(agents=slice(None)):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(4, 8, *shape, generator=generator).double()[agents] for shape in ([3], [])]


def lasso(agents=slice(None)):
    return problems.LeastSquares(*table(agents), prox=prox.L1(0.5))


def test_solve(tmp_path):
    monitor = Monitor(tmp_path, hparams={"l1": np.float32(0.5), "data": {"file": tmp_path, "sort": True}})
    result = solve(lasso(), callback=monitor)
    history = result.history
    for tag in ("residual", "consensus_error", "nonzeros", "bytes_sent", "loss"):
        expected = dict(
            zip(history["iteration"], history["objective" if tag == "loss" else tag], strict=True)
        )
        written = curve(tmp_path, tag)
        assert len(written) > 10 and max(written) == result.iterations
        assert written == pytest.approx({step: expected[step] for step in written}, rel=1e-6)
    spread = (result.x - result.x.mean(0)).norm(dim=1)
    assert curve(tmp_path, "spread/max")[result.iterations] == pytest.approx(float(spread.max()), rel=1e-3)
    steps = read(tmp_path).Histograms("lr/agents")[-1].histogram_value
    assert (steps.min, steps.max, steps.num, sum(steps.bucket)) == (result.lr.min(), result.lr.max(), 4, 4)
    [image] = read(tmp_path).Images("topology")
    assert Image.open(io.BytesIO(image.encoded_image_string)).size == (image.width, image.height)
    given = {"l1": 0.5, "data.file": str(tmp_path), "data.sort": True}
    assert hparams(tmp_path) == given | {"method": "nids", "agents": 4, "ranks": 1}
    assert len(list(tmp_path.iterdir())) == 1


def solve_on_rank(rank, folder):
    with Monitor(folder, every=10) as monitor:
        solve(lasso([slice(0, 1), slice(1, 4)][rank]), max_iter=25, tol=0, check_every=5, callback=monitor)


def test_solve_on_two_ranks_writes_what_one_process_does(tmp_path):
    run_ranks(solve_on_rank, 2, tmp_path / "two")
    solve(lasso(), max_iter=25, tol=0, check_every=5, callback=Monitor(tmp_path / "one", every=10))
    assert len(list((tmp_path / "two").iterdir())) == 1
    assert list(curve(tmp_path / "two", "loss")) == [0, 10, 20, 25]
    for tag in read(tmp_path / "one").Tags()["scalars"]:
        assert curve(tmp_path / "two", tag) == pytest.approx(curve(tmp_path / "one", tag), rel=1e-6)


def test_a_resumed_solve_supersedes_what_lay_past_its_checkpoint(tmp_path):
    options = {"tol": 0, "check_every": 10}
    state = solve(lasso(), max_iter=20, **options).state_dict()
    solve(lasso(), max_iter=50, callback=Monitor(tmp_path), **options)
    solve(lasso(), max_iter=40, callback=Monitor(tmp_path), resume=state, **options)
    assert list(curve(tmp_path, "residual")) == [0, 10, 20, 30, 40]
    with pytest.warns(UserWarning, match="holds an earlier run"):
        solve(lasso(), max_iter=10, callback=Monitor(tmp_path), **options)
    assert len(list(tmp_path.iterdir())) == 3


def test_a_loop_without_an_optimizer(tmp_path):
    with Monitor(tmp_path, every=2) as monitor:
        for step in range(1, 6):
            monitor.log(torch.tensor([step, 3.0 * step], dtype=torch.bfloat16), accuracy=step / 8)
        monitor.log(math.inf * torch.ones(2), step=9)
    assert curve(tmp_path, "loss") == {2: 3, 4: 7, 9: math.inf}
    assert curve(tmp_path, "loss/max") == {2: 4.5, 4: 10.5, 9: math.inf}
    assert curve(tmp_path, "accuracy") == {2: 1.5 / 8, 4: 3.5 / 8, 9: 5 / 8}


def test_logging_between_reports_reads_no_value(tmp_path):
    monitor = Monitor(tmp_path, every=4)
    for _ in range(3):
        monitor.log(torch.empty(5, device="meta"))
    with pytest.raises(NotImplementedError, match="meta"):
        monitor.log(torch.empty(5, device="meta"))


def start(agents=slice(None)):
    torch.manual_seed(0)
    x, y = table(agents)
    model = Replicas(nn.Linear(3, 1, bias=False).double(), len(x))
    optimizer = torchnids.NIDSOptimizer(model, lr=0.05, momentum=0.5, timeout=30)

    def step():
        optimizer.zero_grad()
        losses = (model(x)[..., 0] - y).square().mean(1)
        losses.sum().backward()
        optimizer.step()
        return losses.detach()

    return model, optimizer, step


def train(folder, steps, agents=slice(None)):
    model, optimizer, step = start(agents)
    losses = []
    with Monitor(folder, optimizer, every=4) as monitor, optimizer.join():
        for _ in range(steps):
            losses.append(step())
            monitor.log(losses[-1])
    return model.weight.detach()[:, 0], torch.stack(losses), optimizer.bytes_sent


def test_a_training_loop(tmp_path):
    x, losses, sent = train(tmp_path, 10)
    windows = {4: losses[:4], 8: losses[4:8], 10: losses[8:]}
    assert curve(tmp_path, "loss") == pytest.approx({at: float(w.mean()) for at, w in windows.items()})
    disagreement = (x * (x - Topology.ring(4).W @ x)).sum().sqrt()
    assert curve(tmp_path, "consensus_error")[10] == pytest.approx(float(disagreement))
    assert curve(tmp_path, "spread")[10] == pytest.approx(float((x - x.mean(0)).norm(dim=1).mean()))
    assert curve(tmp_path, "lr") == pytest.approx(dict.fromkeys(windows, 0.05))
    assert curve(tmp_path, "bytes_sent")[10] == sent and curve(tmp_path, "nonzeros")[10] == 3
    assert curve(tmp_path, "residual")[10] > 0
    assert hparams(tmp_path).items() >= {"optimizer": "NIDSOptimizer", "lr": 0.05, "momentum": 0.5}.items()


def train_on_rank(rank, folder, steps):
    return train(folder, steps[rank], [slice(0, 1), slice(1, 4)][rank])[1]


def test_training_on_two_ranks_writes_what_one_process_does(tmp_path):
    run_ranks(train_on_rank, 2, tmp_path / "two", (10, 10))
    train(tmp_path / "one", 10)
    assert len(list((tmp_path / "two").iterdir())) == 1
    for tag in read(tmp_path / "one").Tags()["scalars"]:
        assert curve(tmp_path / "two", tag) == pytest.approx(curve(tmp_path / "one", tag), rel=1e-6)


@pytest.mark.parametrize("steps", [(3, 12), (12, 4)])
def test_unequal_batch_counts(tmp_path, steps):
    losses = run_ranks(train_on_rank, 2, tmp_path, steps)
    longer = max(losses, key=len)
    assert list(curve(tmp_path, "consensus_error"))[:3] == [4, 8, 12]
    assert curve(tmp_path, "loss")[12] == pytest.approx(float(longer[8:].mean()))


def test_resumed_training_and_a_new_graph(tmp_path):
    model, optimizer, step = start()
    monitor = Monitor(tmp_path, optimizer, every=2)
    for at in range(1, 9):
        monitor.log(step())
        if at == 4:
            saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    unbroken = curve(tmp_path, "loss")  # The monitor was never closed, as after a kill.
    model, optimizer, step = start()
    with Monitor(tmp_path, optimizer, every=2) as monitor:
        model.load_state_dict(saved[0])
        optimizer.load_state_dict(saved[1])
        monitor.log(step())
        monitor.log(step())
        optimizer.set_topology("star")
        monitor.log(step())
    written = curve(tmp_path, "loss")
    assert list(written) == [2, 4, 6, 7] and all(written[at] == unbroken[at] for at in (2, 4, 6))
    pictures = [image.encoded_image_string for image in read(tmp_path).Images("topology")]
    assert pictures[-1] == picture.png(Topology.star(4)) != pictures[0]


@pytest.mark.parametrize(("name", "n"), [("ring", 1), ("grid", 23), ("complete", 100), ("torus", 250_000)])
def test_pictures_stay_small_and_show_something(name, n):
    data = picture.png(Topology.named(name, n))
    red, _, blue = np.moveaxis(np.asarray(Image.open(io.BytesIO(data)).convert("RGB"), dtype=int), 2, 0)
    assert len(data) < 60_000 and (blue > red + 50).sum() > 200


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="every must be a positive"):
        Monitor(tmp_path, every=0)
    with pytest.raises(TypeError, match="torchnids optimizer or a run of federate, got SGD"):
        Monitor(tmp_path, torch.optim.SGD(nn.Linear(1, 1).parameters()))
    with Monitor(tmp_path) as monitor:
        with pytest.raises(ValueError, match="mean over the batch"):
            monitor.log(torch.ones(2, 3))
        with pytest.raises(TypeError, match=r"\.log\(loss\)"):
            monitor(0.5)
    with pytest.raises(ValueError, match="is closed"):
        monitor.log(1.0)


def test_a_second_name_logged_in_a_reported_step_belongs_to_that_step(tmp_path):
    with Monitor(tmp_path, every=2) as monitor:
        for step in range(1, 7):
            monitor.log(1.0, step=step)
            if step == 4:
                monitor.log(accuracy=0.5, step=step)
    assert curve(tmp_path, "accuracy") == {4: 0.5}
