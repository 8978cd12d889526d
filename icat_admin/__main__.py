import sys

from icat_admin.cli import main

sys.exit(main())
