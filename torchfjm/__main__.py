import sys

from torchfjm.cli import main

sys.exit(main())
