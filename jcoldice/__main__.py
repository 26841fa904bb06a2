"""The command."""

from jcoldice.cli.app import app


def main() -> None:
    app(prog_name="jcoldice")


if __name__ == "__main__":
    main()
