"""`python -m torchsnap`, which is also how torchrun starts it."""

from ._cli.main import main

raise SystemExit(main())
