"""`python -m offline_ggq` is the `offline-ggq` command."""

from offline_ggq.cli import main

if __name__ == "__main__":
    main(prog_name="offline-ggq")
