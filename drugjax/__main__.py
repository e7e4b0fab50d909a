"""`python -m drugjax`."""

from drugjax.cli.main import main

if __name__ == "__main__":
    main()
