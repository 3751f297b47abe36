"""The optimiser of a family's network. Importing this module loads torch. Saved agents name the class, so keep it.

SOAP (Vyas et al., arXiv 2409.11321) is Adam in a turned basis: for each weight matrix, the eigenvectors of the running
means of G Gᵀ and Gᵀ G, where G is its gradient. Rare decisions, such as which module to begin, move the weights in
directions of their own, and in that basis they are not drowned by the common ones.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_TURN_EVERY = 20  # steps


class Soap(torch.optim.Optimizer):
    def __init__(
        self, params: Iterable[Tensor], lr: float, betas: tuple[float, float] = (0.9, 0.99), eps: float = 1e-8
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None:
                    gradient = weights.grad.reshape(len(weights), -1)  # a bias is a matrix of one column
                    direction = _direction(self.state[weights], gradient, group["betas"], group["eps"])
                    weights.sub_(direction.view_as(weights), alpha=group["lr"])


def _direction(state: dict[str, Any], gradient: Tensor, betas: tuple[float, float], eps: float) -> Tensor:
    """Adam's, with `mean` kept in the weights' own basis and `square` in the turned one."""
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side, n in zip(("rows", "columns"), gradient.shape, strict=True):
            state[side], state[f"{side}_basis"] = gradient.new_zeros(n, n), torch.eye(n).to(gradient)
    state["step"] += 1
    step, (beta1, beta2) = state["step"], betas
    state["mean"].lerp_(gradient, 1 - beta1)
    state["rows"].addmm_(gradient, gradient.T, beta=beta2)
    state["columns"].addmm_(gradient.T, gradient, beta=beta2)
    if step % _TURN_EVERY == 0 and gradient.isfinite().all():
        state["square"] = _turn(state, "rows").T @ state["square"] @ _turn(state, "columns")
    left, right = state["rows_basis"], state["columns_basis"]
    state["square"].lerp_((left.T @ gradient @ right).square(), 1 - beta2)
    mean, square = left.T @ state["mean"] @ right / (1 - beta1**step), state["square"] / (1 - beta2**step)
    return left @ (mean / (square.sqrt() + eps)) @ right.T


def _turn(state: dict[str, Any], side: str) -> Tensor:
    """Renew one side's basis. Returns the share of each old direction's variance that falls to each new one."""
    old, new = state[f"{side}_basis"], torch.linalg.eigh(state[side].double()).eigenvectors.to(state[side])
    state[f"{side}_basis"] = new
    return (old.T @ new).square()
