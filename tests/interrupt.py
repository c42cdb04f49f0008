from pytorch_lightning import Callback


class InterruptAt(Callback):
    """Ctrl-C, once this many iterations are done."""

    def __init__(self, iteration):
        self.iteration = iteration

    def on_train_epoch_start(self, trainer, module):
        if len(module.history) == self.iteration:
            raise KeyboardInterrupt
