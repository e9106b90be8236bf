import sys

from torch_ttcg._cli.main import main

sys.exit(main())
