"""The same as the installed command fns-train; --help lists the options."""

from fns.commands.train import main

if __name__ == "__main__":
    main()
