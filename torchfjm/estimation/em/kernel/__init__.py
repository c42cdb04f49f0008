"""The paper's E-step and missing information as fused C loops, for large cohorts on a CPU.

They are optional. The torch code beside this package defines both, and a test holds these to it.
"""
