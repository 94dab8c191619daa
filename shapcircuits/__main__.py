"""`python -m shapcircuits` is the command."""

from shapcircuits.cli.main import main

if __name__ == "__main__":
    main()
