"""Real sites with `secure = true`, seen from `Ranks`: what is masked or refused, and what a loss does."""

import os
import signal
import warnings

import pytest
import torch

from tests.launch import ROOT
from tests.sites import Federation, ring
from torchnids import PeerError
from torchnids.federation import keys
from torchnids.federation.file import Federation as FederationFile
from torchnids.transport.base import SumAbandoned
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Ranks

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.int64, torch.uint8, torch.complex64]


def share(rank, dtype, shape=(3, 700)):
    return torch.randint(40, shape, generator=torch.Generator().manual_seed(rank)).to(dtype)


def error_of(call, *args, kind=Exception, **keywords):
    with pytest.raises(kind) as caught:
        call(*args, **keywords)
    return str(caught.value)


def every_message(sites):
    ranks, one = Ranks(sites, timeout=60), torch.ones(1)
    for dtype in DTYPES:
        for shape, series in [((), ""), ((0,), ""), ((3, 700), ""), ((3, 700), "a"), ((3, 700), "a")]:
            total = ranks.tree_reduce(share(sites.rank, dtype, shape), [1, -1, 1], series=series)
            assert total.dtype == dtype and total.equal(sum(share(rank, dtype, shape) for rank in range(3)))
    refusals = [error_of(call, one) for call in (ranks.max, ranks.broadcast)]
    refusals += [error_of(ranks.gather, 1), error_of(ranks.post, {(sites.rank + 1) % 3: one}, {}, "a step")]
    assert all("secure = true" in text and 'gossip="exact"' in text for text in refusals)
    assert ranks.gather(sites.rank, "step 7", Clear.DECISIONS) == [0, 1, 2]
    with pytest.raises(ValueError) as caught, ranks.together():
        if sites.rank == 2:
            raise ValueError("row 3 holds Mrs Smith")
    with pytest.warns(UserWarning, match="secure = true, a lost site stops this run"):
        assert not Ranks(sites, survive=True).survive
    return str(caught.value)


def test_sums_of_any_type_are_right_and_other_messages_are_refused_or_marked(tmp_path):
    with Federation(tmp_path, ring(3), secure=True) as federation:
        errors = federation.run(every_message)
    assert errors == ["site east: ValueError; its own output says why"] * 2 + ["row 3 holds Mrs Smith"]
    sent = {(line["kind"], line["masked"]) for line in federation.log(0) if line["event"] == "sent"}
    assert {("set-up", True), ("step", False)} <= sent and ("step", True) not in sent
    marked = {line["text"] for line in federation.log(0) if line["event"] == "clear"}
    assert {f"step: {Clear.DECISIONS.value}", f"set-up: {Clear.KEYS.value}"} <= marked


def test_the_manual_lists_all_that_travels_in_the_clear():
    page = (ROOT / "docs/sites/secure.md").read_text()
    assert [kind.name for kind in Clear if f"| {kind.value} |" not in page] == []


def wrong_signature(sites):
    if sites.rank == 1:
        sign = keys.sign
        keys.sign = lambda key, data: sign(key, data + b"of another run")
    return error_of(Ranks(sites, timeout=60).sum, torch.ones(1), kind=PeerError)


def test_a_key_that_its_site_has_not_signed_for_this_run_stops_all(tmp_path):
    with Federation(tmp_path, ring(3), secure=True) as federation:
        assert all("masks of site south is not signed" in text for text in federation.run(wrong_signature))


def losing(sites, then):
    """The last site dies between two steps, when the others are about to send their shares."""
    warnings.simplefilter("ignore")
    ranks = Ranks(sites, timeout=60, survive=True, fresh_batches=True)
    ranks.form_quorum("the quorum")
    gradient = torch.tensor([sites.rank + 0.5, 1])
    assert ranks.sum(gradient, "step 1", "gradient")[1] == ranks.size
    ranks.gather(None)
    if sites.rank == ranks.size - 1:
        if then == "a metric":  # It dies when the others have just heard from it.
            ranks._transport._add = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
            ranks.sum(gradient, "a metric")
        os.kill(os.getpid(), signal.SIGKILL)
    if then == "a metric":
        return error_of(ranks.sum, gradient, "a metric", kind=SumAbandoned)
    assert not ranks.sum(gradient, "step 2", "gradient").any() and ranks.lost == {ranks.size - 1}
    assert not ranks.sum(gradient, "step 2", "another part").any()
    try:
        ranks.form_quorum("the quorum")
        return ranks.sum(gradient + (then == "a new batch"), "step 3", "gradient").tolist()
    except PeerError as error:
        return str(error)


@pytest.mark.parametrize(
    ("size", "then", "expected"),
    [
        (4, "a new batch", "[7.5, 6.0]"),
        (4, "the same batch", "has the same data at every step, so with secure = true"),
        (4, "a metric", "lost site west during a metric, and with secure = true a sum is not repeated"),
        (3, "a new batch", "without site east, fewer than three sites are left, and with secure = true"),
    ],
)
def test_a_sum_is_not_repeated_without_a_lost_site(tmp_path, size, then, expected):
    with Federation(tmp_path, ring(size), secure=True, patience=2, grace=0.5) as federation:
        *outcomes, _ = federation.run(losing, then)
    assert all(expected in str(outcome) for outcome in outcomes), outcomes


def test_the_file_says_what_is_wrong_with_its_secure_line(tmp_path):
    two = Federation(tmp_path / "two", ring(2), secure=True).file
    assert "secure = true needs at least three sites" in error_of(FederationFile.read, two)
    file = Federation(tmp_path, ring(3)).file
    text, fingerprints = file.read_text(), []
    for line in ("", "secure = false", "secure = true"):
        file.write_text(f"{line}\n{text}")
        fingerprints.append(FederationFile.read(file).fingerprint())
    assert fingerprints[0] == fingerprints[1] != fingerprints[2]  # Or some sites would mask and some not.
    for wrong, message in [
        (f'secure = "false"\n{text}', "true or false"),
        (f"{text}secure = true", "move it"),
    ]:
        file.write_text(wrong)
        assert message in error_of(FederationFile.read, file)
