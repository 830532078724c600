"""`python -m gpfda_torch`, the same as the `gpfda` command."""

from gpfda_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
