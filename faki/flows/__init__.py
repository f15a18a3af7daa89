"""Bijections that make an ensemble look Gaussian, to suit a Kalman step (Grumitt, Karamanis and Seljak, 2023)."""

from nflows.transforms import Transform

from faki.flows.identity import Identity
from faki.flows.maf import MAF, NeuralMAF
from faki.flows.nflows_maf import NflowsMAF
from faki.flows.protocol import FittedFlow, Flow

__all__ = ["MAF", "FittedFlow", "Flow", "Identity"]

# A file can hold these by name.
NAMED: dict[str, Flow] = {"maf": MAF(), "neural": NeuralMAF(), "nflows": NflowsMAF(), "identity": Identity()}


def resolve_flow(flow: object) -> Flow:
    """The flow meant by one of the names in `NAMED`, an object with the flow protocol, or an nflows transform."""
    if isinstance(flow, Transform):
        return MAF(transform=lambda _: flow)
    resolved = NAMED.get(flow) if isinstance(flow, str) else flow
    if isinstance(resolved, Flow) and not isinstance(resolved, type):
        return resolved
    names = ", ".join(f'"{name}"' for name in NAMED)
    raise (ValueError if isinstance(flow, str) else TypeError)(
        f"flow must be {names}, an nflows Transform or an instance of a class with a method "
        f"fit(members, generator, residuals), not {flow!r}."
    )
