"""A page on which a clinician enters a patient, and sees the model's own forecast."""
