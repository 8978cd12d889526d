"""Mend damaged copies from intact bytes, in three calls: `make_plan`, `confirm` and `carry_out`.

Only `confirm` makes what `carry_out` takes, and that lives in memory alone. So nothing that is
stored, such as a row in the job table, can authorise a write.
"""

from bagit_hooks.operations.repair.carrying_out import Repaired, RepairReport, carry_out, preview
from bagit_hooks.operations.repair.plan import Confirmed, CopyPlan, PackagePlan, Plan, confirm
from bagit_hooks.operations.repair.planning import make_plan

__all__ = [
    "Confirmed",
    "CopyPlan",
    "PackagePlan",
    "Plan",
    "RepairReport",
    "Repaired",
    "carry_out",
    "confirm",
    "make_plan",
    "preview",
]
