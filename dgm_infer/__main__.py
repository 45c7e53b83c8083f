"""`python -m dgm_infer`."""

from dgm_infer.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
