"""Using several cores, without ever making one wait for another in the middle of an operation.

Torch splits each operation among its threads and waits for them all, so on a busy machine every
small operation waits for the scheduler. Here each core gets whole chunks or whole fits instead.
Results come back in order, so their sum does not depend on the number of cores.
"""
