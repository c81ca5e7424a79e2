"""``python -m botorch_levelset`` is the command ``levelset``."""

from botorch_levelset.cli import main

if __name__ == "__main__":
    main(prog_name="levelset")
