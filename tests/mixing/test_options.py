"""Acceleration, fewer bytes and changing networks: every combination converges or is refused by name."""

import re
from itertools import combinations
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from tests.cases import agents_at, conditioned, error, least_squares, lipschitz, pooled, rows, share, train
from tests.launch import run_ranks
from torchnids import (
    DecentralizedOptimizer,
    LinkFailures,
    NetworkChange,
    NIDSAdamW,
    NIDSOptimizer,
    Topology,
    checkpoint,
    prox,
    solve,
)
from torchnids.methods.table import RULES, refusal
from torchnids.mixing.options import FEATURES, GOSSIP_NAMES
from torchnids.problems import LeastSquares

A, B = least_squares(6, m=20, p=4)
KEYWORDS = {
    "gossip": {"gossip": 2},
    "chebyshev": {"gossip": "chebyshev"},
    "exact": {"gossip": "exact"},
    "compression": {"compression": "2bit"},
    "local_steps": {"local_steps": 2},
    "schedule": {"schedule": "one-peer"},
    "link_failures": {"link_failures": LinkFailures(0.2, "one-way")},
    "survive": {"survive": True},
    "changes": {
        "changes": {7: NetworkChange(remove=[0, 1]), 30: NetworkChange(add=[0], topology="complete")}
    },
}
SETS = [
    set(names)
    for size in range(5)
    for names in combinations([name for name in FEATURES if name != "relay"], size)  # See test_relay.py.
    if len({"gossip", *GOSSIP_NAMES} & set(names)) < 2
]
ALLOWED = [(method, names) for method in RULES for names in SETS if not refusal(method, names)]
NOVEL = [(method, names) for method, names in ALLOWED if method == "nids" or not names - {"chebyshev"}]


def label(value):
    return "+".join(sorted(value)) or "plain" if isinstance(value, set) else value


def run(method, names, mine=slice(None), **options):
    l1 = prox.L1(4.0) if RULES[method].takes_prox else None
    keywords = {key: value for name in names for key, value in KEYWORDS[name].items()}
    return solve(LeastSquares(A[mine], B[mine], l1), method=method, **keywords, **options)


@pytest.mark.parametrize(
    ("method", "names"), [case for case in ALLOWED if case[0] not in ("dgd", "acc-dngd-convex")], ids=label
)
def test_every_combination_ends_on_the_pooled_solution(method, names):
    result = run(method, names)
    stay = [0, 2, 3, 4, 5] if "changes" in names else list(range(6))
    assert result.converged and result.present.nonzero().flatten().tolist() == stay
    assert error(result.x[stay], pooled(A[stay], B[stay], 4.0 * RULES[method].takes_prox)) < 1e-8


@pytest.mark.parametrize("method", ["dgd", "acc-dngd-convex"])
def test_several_rounds_are_a_power_of_w(method):
    squared = Topology.from_matrix(torch.linalg.matrix_power(Topology.ring(6).W.to_dense(), 2))
    common = {"method": method, "lr": 0.005, "max_iter": 30, "tol": 0}
    twice, once = solve(LeastSquares(A, B), gossip=2, **common), solve(LeastSquares(A, B), squared, **common)
    assert torch.allclose(twice.x, once.x, atol=1e-12, rtol=0)


def test_the_other_combinations_are_refused_by_name():
    for method in RULES:
        for names in SETS:
            if (method, names) not in ALLOWED:
                with pytest.raises(ValueError, match="does not combine with") as refused:
                    run(method, names)
                assert any(name in str(refused.value) for name in names)


def test_the_table_in_the_docs_is_the_one_enforced():
    text = (Path(__file__).parents[2] / "docs" / "reference/options.md").read_text()
    table = {
        row[0]: row[1:] for line in text.splitlines() if (row := re.findall(r"\| *([^|]*?) *(?=\|)", line))
    }
    for feature in FEATURES:
        cells = next(
            cells
            for name, cells in table.items()
            if name.startswith(f"`{feature}`") and len(cells) == len(FEATURES)
        )
        others = [other for other, cell in zip(FEATURES, cells, strict=False) if cell == "yes"]
        assert others == [
            other for other in FEATURES if other != feature and not refusal("nids", {feature, other})
        ]


@pytest.mark.parametrize(("method", "names"), ALLOWED, ids=label)
def test_a_resumed_run_is_the_unbroken_one_to_the_bit(method, names, tmp_path):
    checkpoint.save(tmp_path, run(method, names, max_iter=19, tol=0))
    resumed = run(method, names, max_iter=90, tol=0, resume=checkpoint.read(tmp_path, 6)[0])
    unbroken = run(method, names, max_iter=90, tol=0)
    assert torch.equal(resumed.x, unbroken.x) and resumed.bytes_sent == unbroken.bytes_sent


def across_ranks(rank, counts, folder):
    mine = share(counts, rank)
    results = [run(method, names, mine, max_iter=35, tol=0) for method, names in NOVEL]
    ends = []
    for names in ({"compression"}, {"schedule"}, {"link_failures"}, {"survive"}):
        halfway = checkpoint.read(folder / label(names), counts[rank])[0]
        ends.append(run("nids", names, mine, resume=halfway, tol=1e-9, check_every=40).x)
    return [(result.x, result.bytes_sent) for result in results], ends


@pytest.mark.filterwarnings("error")
def test_ranks_take_the_steps_of_one_process_and_resume_its_checkpoints(tmp_path):
    for names in ({"compression"}, {"schedule"}, {"link_failures"}, {"survive"}):
        checkpoint.save(tmp_path / label(names), run("nids", names, max_iter=60, tol=0))
    outcomes = run_ranks(across_ranks, 3, [1, 3, 2], tmp_path)
    for n, (method, names) in enumerate(NOVEL):
        if "schedule" not in names:  # That depends on how agents are dealt to ranks.
            alone = run(method, names, max_iter=35, tol=0)
            assert torch.allclose(torch.cat([o[0][n][0] for o in outcomes]), alone.x, atol=1e-11, rtol=0)
            assert sum(o[0][n][1] for o in outcomes) == alone.bytes_sent
    for ends in zip(*(o[1] for o in outcomes), strict=True):
        assert error(torch.cat(ends), pooled(A, B, 4.0)) < 1e-7


def on_the_wire(rank, options):
    sent, send = [], dist.isend
    features, targets = least_squares(5, p=256)
    agents = agents_at(torch.zeros(1, 256, dtype=torch.float64))
    optimizer = NIDSOptimizer(agents, 1e-3, topology="complete", **options)
    train(optimizer, agents, features[rank, None], targets[rank, None], 1)
    before = optimizer.bytes_sent
    dist.isend = lambda tensor, peer, *rest: (
        sent[-1].append((peer, tensor.nbytes)) or send(tensor, peer, *rest)
    )
    for name in ("all_reduce", "all_gather", "broadcast", "barrier"):
        setattr(dist, name, None)  # A step that used a collective would fail.
    for _ in range(14):
        sent.append([])
        train(optimizer, agents, features[rank, None], targets[rank, None], 1)
    assert optimizer.bytes_sent - before == sum(size for step in sent for _, size in step)
    return sent


@pytest.mark.parametrize(("options", "size"), [({}, 257 * 8), ({"compression": "2bit"}, 64 + 4 + 8)])
def test_a_step_is_one_message_to_each_neighbour_and_no_collective(options, size):
    for rank, steps in enumerate(run_ranks(on_the_wire, 3, options)):
        assert all(step == [(peer, size) for peer in range(3) if peer != rank] for step in steps)


def test_a_one_peer_schedule_talks_to_one_rank_a_round_and_in_time_to_all():
    for rank, steps in enumerate(run_ranks(on_the_wire, 5, {"schedule": "one-peer"})):
        assert max(map(len, steps)) == 1
        assert {peer for step in steps for peer, _ in step} == set(range(5)) - {rank}


def steps_to(target, problem, solution, topology="ring", **options):
    """The first result, checked every few iterations, within `target` of `solution`."""
    options = {"tol": 0, "max_iter": 40_000, "check_every": 1} | options
    result = solve(problem, topology, callback=lambda run: error(run.x, solution) < target, **options)
    assert result.status == "stopped"
    return result


@pytest.mark.parametrize(
    ("n", "kappa", "options", "factor"),
    [
        (16, 10, {"gossip": "chebyshev", "lr": 1.0}, 5),
        (20, 1000, {"method": "opapc"}, 8),
        (20, 1000, {"method": "accelerated", "gossip": "chebyshev"}, 8),
    ],
)
def test_acceleration_saves_iterations(n, kappa, options, factor):
    features, targets = conditioned(n, 10, kappa, shared=kappa > 10)
    common = (1e-8, LeastSquares(features, targets), pooled(features, targets))
    plain = steps_to(*common, lr=1.0, check_every=1 + kappa // 50)
    assert plain.iterations >= factor * steps_to(*common, **options).iterations


def test_two_bits_need_twenty_times_fewer_bytes():
    features, targets = conditioned(8, 256, 10, shared=False)
    common = (1e-8, LeastSquares(features, targets), pooled(features, targets))
    assert steps_to(*common).bytes_sent >= 20 * steps_to(*common, compression="2bit").bytes_sent


@pytest.mark.parametrize("topology", ["ring", "complete", "exponential"])
@pytest.mark.parametrize(("bits", "c"), [("2bit", "edge"), ("4bit", "spectral")])
def test_compression_is_stable_where_the_loss_is_too_flat_to_damp_it(topology, bits, c):
    targets = torch.randn(12, 256, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    problem = LeastSquares(torch.eye(256, dtype=torch.float64).expand(12, -1, -1), targets)
    result = solve(problem, topology, lr=0.03, c=c, compression=bits, max_iter=2000)
    assert result.converged and error(result.x, targets.mean(0)) < 1e-8


@pytest.mark.parametrize("kind", ["independent", "burst", "one-way"])
@pytest.mark.parametrize("l1", [0.0, 2.0])
def test_failing_links_and_leaving_agents_still_give_the_optimum(kind, l1):
    features, targets = least_squares(20)
    stay = [agent for agent in range(20) if agent % 5]
    result = solve(
        LeastSquares(features, targets, prox.L1(l1) if l1 else None),
        "exponential",
        link_failures=LinkFailures(0.3, kind),
        changes={50: NetworkChange(remove=range(0, 20, 5))},
    )
    assert result.converged and error(result.x[stay], pooled(features[stay], targets[stay], l1)) < 1e-8


def test_links_fail_at_the_stated_rate_and_by_the_seed():
    def sent(**failures):
        options = {"link_failures": LinkFailures(**failures)} if failures else {}
        return solve(LeastSquares(A, B), "complete", max_iter=600, tol=0, **options).bytes_sent

    for kind in ("independent", "burst"):
        assert sent(rate=0.3, kind=kind) / sent() == pytest.approx(0.7, abs=0.03)
    assert sent(rate=0.3, seed=1) == sent(rate=0.3, seed=1) != sent(rate=0.3, seed=2)


def paths_differ(names):
    """An optimizer averages gradients and `solve` models, which round apart and take in a joiner apart."""
    return "exact" in names and "local_steps" not in names and names & {"compression", "changes"}


@pytest.mark.parametrize(
    "names",
    [names for method, names in ALLOWED if method == "nids" and not paths_differ(names)],
    ids=label,
)
def test_the_optimizer_takes_the_steps_of_solve(names, tmp_path):
    keywords = {key: value for name in names - {"changes"} for key, value in KEYWORDS[name].items()}
    lr = 1 / (lipschitz(A).max() if names & {"exact"} else lipschitz(A))

    def build():
        agents = agents_at(torch.zeros(6, 4, dtype=torch.float64))
        return agents, NIDSOptimizer(agents, lr, prox=prox.L1(4.0), **keywords)

    agents, optimizer = build()
    train(optimizer, agents, A, B, 7)
    if "changes" in names:
        optimizer.remove_agents([0, 1])
    train(optimizer, agents, A, B, 23)
    if "changes" in names:
        optimizer.add_agents([0], topology="complete")
    train(optimizer, agents, A, B, 5)
    checkpoint.save(tmp_path, optimizer)
    agents, optimizer = build()
    checkpoint.load(tmp_path, optimizer)
    expected = run("nids", names, lr=lr, max_iter=45, tol=0).x
    assert torch.allclose(train(optimizer, agents, A, B, 10), expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("method", ["opapc", "acc-dngd", "acc-dngd-convex", "admm", "dgd", "exact-diffusion"])
def test_the_general_optimizer_follows_solve(method):
    problem, agents = LeastSquares(A, B), agents_at(torch.zeros(6, 4, dtype=torch.float64))
    lr = 1 / float(problem.lipschitz().max()) / (1 if method == "opapc" else 10)
    mu = float(problem.strong_convexity().min()) if RULES[method].uses_convexity else None
    x = train(DecentralizedOptimizer(agents, lr, method, mu=mu), agents, A, B, 40)
    expected = solve(problem, method=method, lr=lr, max_iter=40, tol=0).state_dict()["state"]["x"]
    assert torch.allclose(x, expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("method", ["oa", "accelerated"])
def test_the_general_optimizer_refuses_methods_that_need_the_problem(method):
    with pytest.raises(ValueError, match="through solve"):
        DecentralizedOptimizer(agents_at(torch.zeros(2, 2)), 0.1, method)


SLOW_LINKS = {"compression": "4bit", "local_steps": 2, "survive": True}


@pytest.mark.parametrize(
    "options",
    [
        *[
            {"gossip": "chebyshev"},
            {"gossip": 2},
            {"local_steps": 2},
            {"schedule": "one-peer"},
            {"survive": True},
        ],
        *[{"gossip": gossip, "compression": "4bit"} for gossip in (1, *GOSSIP_NAMES[1:])],
        *[{"gossip": gossip} | SLOW_LINKS for gossip in (1, *GOSSIP_NAMES[1:])],
    ],
    ids=str,
)
def test_adamw_combines_with_the_mixers(options):
    agents = agents_at(torch.zeros(6, 4, dtype=torch.float64))
    optimizer = NIDSAdamW(agents, 0.05, weight_decay=0, **options)
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
    assert error(train(optimizer, agents, A, B, 800, cosine), pooled(A, B)) < 1e-3


@pytest.mark.parametrize("fused", [True, False])
def test_removed_agents_stand_still_and_joiners_start_from_their_neighbours(fused):
    agents = agents_at(torch.zeros(6, 4, dtype=torch.float64), stacked=False)
    optimizer = NIDSOptimizer(agents, 0.005, momentum=0.5, prox=prox.L2Ball(50), fused=fused)
    left = train(optimizer, agents, A, B, 10)[2]
    optimizer.remove_agents([2])
    with pytest.raises(ValueError, match="split the graph.*nothing was changed"):
        optimizer.remove_agents([5])
    poisoned, stay = A.clone(), [0, 1, 3, 4, 5]
    poisoned[2] = torch.nan
    x = train(optimizer, agents, poisoned, B, 700)
    assert torch.equal(x[2], left) and error(x[stay], pooled(A[stay], B[stay])) < 1e-8
    x = train(optimizer, agents, A, -B, 2)
    optimizer.add_agents([2])
    assert torch.allclose(rows(agents)[2], (x[1] + x[3]) / 2, atol=1e-14, rtol=0)
    optimizer.set_topology("star")
    assert error(train(optimizer, agents, A, B, 700), pooled(A, B)) < 1e-8
