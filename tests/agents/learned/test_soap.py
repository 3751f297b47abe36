import copy

import pytest
import torch

import reliagym as rg
from reliagym.agents.learned.soap import Soap


def regression(kind, steps, resumed_at=None):
    """The error of weights fitted, on small batches, to inputs whose directions differ a hundredfold in scale."""
    rng = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(6, 6, generator=rng)).Q
    inputs = torch.randn(200, 6, generator=rng) * torch.logspace(0, -2, 6) @ turn
    truth, weights = torch.randn(6, 3, generator=rng), torch.zeros(6, 3, requires_grad=True)
    optimizer = kind([weights], lr=0.03, betas=(0.9, 0.9))
    for step in range(steps):
        if step == resumed_at:
            stored, optimizer = copy.deepcopy(optimizer.state_dict()), kind([weights], lr=1.0)
            optimizer.load_state_dict(stored)
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / steps)
        optimizer.zero_grad()
        (inputs[torch.randint(200, (8,), generator=rng)] @ (weights - truth)).square().mean().backward()
        optimizer.step()
    return (weights - truth).norm().item()


def test_it_is_adam_until_the_basis_first_turns():
    assert regression(Soap, 19) == pytest.approx(regression(torch.optim.Adam, 19), rel=1e-4)


def test_it_learns_weak_directions_far_sooner_than_adam():
    assert regression(Soap, 600) < regression(torch.optim.Adam, 600) / 10


def test_its_stored_state_resumes_the_same_run():
    assert regression(Soap, 60, resumed_at=30) == regression(Soap, 60)


def test_a_run_that_diverges_says_so():
    with pytest.raises(rg.ProblemError, match="training diverged"):
        rg.train(rg.Family(2), "dqn", steps=3000, learning_rate=1e3)
