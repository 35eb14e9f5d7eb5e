"""`python -m nnverify`."""

from nnverify.cli import main

if __name__ == "__main__":
    main()
