"""The general engine for a sampled likelihood, whose derivatives need less noise than Louis's."""
