"""Sharing work: threads share a pass, joblib shares whole fits, and `Processes` spans machines.

Torch splits each operation among its threads and waits for them all, so on a busy machine every
small operation waits for the scheduler. Here each core gets whole chunks or whole fits instead.
Results come back in order, so their sum does not depend on the number of cores.
"""

from torchfjm.parallel.cores import even_size, is_sharing_cores, sharing_cores
from torchfjm.parallel.group import Processes, add_into
from torchfjm.parallel.jobs import MOST_SUBJECTS_IN_A_JOB, in_processes
from torchfjm.parallel.threads import in_threads

__all__ = [
    "MOST_SUBJECTS_IN_A_JOB",
    "Processes",
    "add_into",
    "even_size",
    "in_processes",
    "in_threads",
    "is_sharing_cores",
    "sharing_cores",
]
