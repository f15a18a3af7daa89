"""Calling the user's model: batches, executors, external programs and failures.

Names load on first use, since every worker process imports this package and needs little of it.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from faki.models.batches import map_batches
    from faki.models.cluster import Cluster
    from faki.models.functions import per_member
    from faki.models.programs import command
    from faki.models.servers import umbridge

__all__ = ["Cluster", "command", "map_batches", "per_member", "umbridge"]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "batches": ["map_batches"],
        "cluster": ["Cluster"],
        "functions": ["per_member"],
        "programs": ["command"],
        "servers": ["umbridge"],
    },
)
