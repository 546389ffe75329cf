import sys

from kaldi_subspace.cli.main import main

sys.exit(main())
