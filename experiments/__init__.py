"""Scripts and studies. Run each from the root of the checkout as `python -m experiments.NAME`."""
