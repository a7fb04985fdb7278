"""The same as the installed command fns-evaluate; --help lists the options."""

from fns.commands.evaluate import main

if __name__ == "__main__":
    main()
