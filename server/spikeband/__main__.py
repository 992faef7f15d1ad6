"""The program's entry. Ctrl-C is quiet from the first import on."""

import sys


def main() -> None:
    try:
        from spikeband.commands import cli

        cli.main(prog_name="spikeband")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
