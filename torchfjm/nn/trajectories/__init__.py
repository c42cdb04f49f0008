"""Each outcome's noise-free curve, which is linear in the subject's scores."""
