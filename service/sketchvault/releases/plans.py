"""From a request to the plan of a release. Every error here follows from what the catalogue publishes."""

import dataclasses
import hashlib
from dataclasses import dataclass

import numpy as np

from sketchvault.contract.sketches import DEFAULT_DELTA, Privacy, SketchRequest
from sketchvault.design.resolve import Design
from sketchvault.errors import Conflict, InvalidInput, MethodNotAllowed, TooLarge
from sketchvault.inference.planning import oblivious_size
from sketchvault.policy import Mode, Policy
from sketchvault.privacy.budget import Cost
from sketchvault.privacy.guard import LEAST_SIZE
from sketchvault.privacy.mechanism import Ridge
from sketchvault.releases.access import Grant
from sketchvault.releases.vault import Vault
from sketchvault.releases.views import design_on, view_of
from sketchvault.sketching.keystream import derive_key
from sketchvault.sketching.methods import (
    ALGORITHM_VERSION,
    METHODS,
    PROJECTIONS,
    Method,
    Operator,
    check_cost,
)
from sketchvault.storage.models import Document, VersionRow, canonical_json

_MAX_DEFAULT_SIZE = 100_000
METHODS_BY_MODE: dict[Mode, tuple[Method, ...]] = {
    "open": METHODS,
    "guarded": PROJECTIONS,
    "private": ("gaussian",),
}
_LARGEST_BOUND = 1e100


@dataclass(frozen=True)
class Plan:
    id: str
    request: SketchRequest
    """With version, size and delta filled in."""
    dataset: Grant
    policy: Policy
    version: VersionRow
    design: Design
    protection: Mode
    operator: Operator
    recipe: Document
    """Everything that determines the matrix or the operator."""
    ridge: Ridge | None

    @property
    def published_rows(self) -> int:
        return self.dataset.published_rows(self.version.rows, private=self.protection == "private")

    @property
    def privacy_cost(self) -> Cost:
        epsilon, delta = self.request.epsilon, self.request.delta
        return Cost() if epsilon is None or delta is None else Cost(epsilon=epsilon, delta=delta)

    def privacy(self) -> Privacy | None:
        if self.ridge is None:
            return None
        cost = self.privacy_cost
        return Privacy(epsilon=cost.epsilon, delta=cost.delta, noise=self.ridge.noise_matrix().tolist())


def plan_release(vault: Vault, dataset: Grant, version: VersionRow, request: SketchRequest) -> Plan:
    policy = dataset.policy
    if policy is None:
        raise Conflict(f"{dataset.name!r} has no policy yet. Set one before any release.", code="no_policy")
    protection = _protection(policy, request)
    design = design_on(
        vault,
        view_of(vault, dataset, version),
        request,
        formula=request.formula,
        columns=request.columns,
        private=protection == "private",
    )
    width = len(design.columns)
    published_rows = dataset.published_rows(version.rows, private=protection == "private")
    size = request.size or default_size(published_rows, width)
    _check_size(size, width, protection, vault.settings.max_sketch_cells)
    delta = None if request.epsilon is None else request.delta or DEFAULT_DELTA
    request = request.sketch_request().model_copy(
        update={"version": version.number, "size": size, "delta": delta}
    )

    recipe = _recipe(request, version, design, protection)
    master_key = vault.store.master_key
    # Disjoint samples are parts of one shuffle, so they share a key.
    key = derive_key(master_key, "release", canonical_json(recipe | {"part": None}).encode())
    operator = Operator(
        request.method, size, key, request.sparsity, request.shrinkage, request.rescale, request.part
    )
    check_cost(operator, version.rows, width)
    release_id = derive_key(master_key, "release-id", canonical_json(recipe).encode())[:16].hex()
    ridge = _ridge(design, request, size)
    return Plan(release_id, request, dataset, policy, version, design, protection, operator, recipe, ridge)


def _protection(policy: Policy, request: SketchRequest) -> Mode:
    if request.epsilon is None and policy.mode == "private":
        raise MethodNotAllowed("This dataset is in private mode: use method 'gaussian' and give `epsilon`.")
    if request.epsilon is not None and policy.dp is None:
        raise MethodNotAllowed(
            "This dataset has no privacy budget. Leave out `epsilon`, or ask the custodian."
        )
    protection: Mode = policy.mode if request.epsilon is None else "private"
    if request.method not in METHODS_BY_MODE[protection]:
        offered = ", ".join(METHODS_BY_MODE[protection])
        raise MethodNotAllowed(
            f"A {protection} release cannot use {request.method!r}. Choose from: {offered}."
        )
    return protection


def default_size(published_rows: int, width: int) -> int:
    return min(max(oblivious_size(max(published_rows, 1)), LEAST_SIZE, 5 * width), _MAX_DEFAULT_SIZE)


def _check_size(size: int, width: int, protection: Mode, max_cells: int) -> None:
    if size <= width:
        raise InvalidInput(
            f"size must be above the design's {width} columns, and it is {size}. Ask for a larger size.",
            code="size_too_small",
        )
    if protection == "guarded" and size < LEAST_SIZE:
        raise InvalidInput(f"A guarded sketch has a size of at least {LEAST_SIZE}.", code="size_too_small")
    if size * width > max_cells:
        raise TooLarge(
            f"size times columns may be {max_cells:,} at most. With {width} columns, "
            f"ask for a size up to {max_cells // width:,}.",
            code="sketch_too_large",
        )


def _recipe(request: SketchRequest, version: VersionRow, design: Design, protection: Mode) -> Document:
    return request.model_dump(
        include={"method", "size", "seed", "sparsity", "shrinkage", "rescale", "part"}
    ) | {
        "algorithm": ALGORITHM_VERSION,
        # Name and number too: equal sketches of two versions would tell that no row had changed.
        "dataset": version.dataset,
        "version": version.number,
        "content": version.sha256,
        "design": hashlib.sha256(design.canonical.encode()).hexdigest(),
        # The roles too: a stored sketch answers fits with its own model.
        "model": design.model and dataclasses.asdict(design.model),
        "protection": protection,
        "epsilon": request.epsilon and str(request.epsilon.normalize()),
        "delta": request.delta and str(request.delta.normalize()),
    }


def _ridge(design: Design, request: SketchRequest, size: int) -> Ridge | None:
    envelope = design.envelope
    if envelope is None or request.epsilon is None or request.delta is None:
        return None
    extremes = np.concatenate([np.abs(envelope.centre), envelope.scale, 1 / envelope.scale])
    if not extremes.max() < _LARGEST_BOUND:
        raise InvalidInput(
            "The declared bounds make a column too large or too small to square. Rescale it inside I().",
            code="unbounded_term",
        )
    return Ridge.calibrate(
        envelope.centre,
        envelope.scale,
        envelope.norm_squared,
        epsilon=float(request.epsilon),
        delta=float(request.delta),
        size=size,
    )
