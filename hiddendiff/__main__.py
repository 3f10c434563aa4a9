"""`python -m hiddendiff`."""

from hiddendiff.cli import main

if __name__ == "__main__":
    main()
