import gc

# Importing torch and Lightning makes a million objects that last. At Python's usual threshold,
# every process that the tests start would search them for garbage again and again.
gc.set_threshold(100_000)
