import sys

from phasebalance.cli.main import main

sys.exit(main())
