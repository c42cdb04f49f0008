"""The hazard: what enters it, its baseline, and the follow-up that it is integrated over."""
