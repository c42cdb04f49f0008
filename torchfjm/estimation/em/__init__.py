"""The accelerator: the paper's EM, whose E-step and M-step have closed forms."""
