"""`solve` beside tvopt and a batched NumPy loop: 40 agents, 60×50 least squares, float64."""

import numpy as np
from tvopt import costs, distributed_solvers, networks

from benchmarks.timing import Timings, report
from torchnids import Topology, problems, solve

ITERATIONS = {"torchnids": 1000, "numpy": 1000, "tvopt": 100}


def main() -> None:
    random = np.random.default_rng(0)
    features, targets = random.normal(size=(40, 60, 50)), random.normal(size=(40, 60))
    topology, problem = Topology.random(40, 0.35, seed=0), problems.LeastSquares(features, targets)
    W, step = topology.W.to_dense().numpy(), 1 / float(problem.lipschitz().max())
    grams, moments = features.transpose(0, 2, 1) @ features, np.einsum("nmp,nm->np", features, targets)
    half_laplacian = (np.eye(40) - W) / (2 * step)
    theirs = {
        "f": costs.SeparableCost([costs.Quadratic(gram, -m) for gram, m in zip(grams, moments, strict=True)]),
        "network": networks.Network((W > 0) & ~np.eye(40, dtype=bool), W),
    }

    def ours(count: int = ITERATIONS["torchnids"]) -> np.ndarray:
        return solve(problem, topology, lr=step, max_iter=count, tol=0).x.numpy()

    def numpy(count: int = ITERATIONS["numpy"]) -> np.ndarray:
        x, d = np.zeros((2, 40, 50))
        for k in range(count):
            g = (grams @ x[..., None])[..., 0] - moments
            if k:
                d += half_laplacian @ (x - step * (g + d))
            x = x - step * (g + d)
        return x

    def tvopt(count: int = ITERATIONS["tvopt"]) -> np.ndarray:
        return distributed_solvers.nids(theirs, step, num_iter=count)[:, 0].T

    if not (np.allclose(ours(20), numpy(20), atol=1e-12) and np.allclose(ours(20), tvopt(20), atol=1e-12)):
        raise SystemExit("the three do not compute the same iterates")
    timings = Timings({"torchnids": ours, "numpy": numpy, "tvopt": tvopt}, turns=15)
    for name, count in ITERATIONS.items():
        report(f"{name}, µs an iteration", timings.median(name) / count * 1e6)
    per_iteration = ITERATIONS["torchnids"] / ITERATIONS["tvopt"]
    report("times tvopt's speed", timings.ratio("tvopt", "torchnids") * per_iteration, at_least=50)
    report("times NumPy's time", timings.ratio("torchnids", "numpy"), at_most=0.8)


if __name__ == "__main__":
    main()
