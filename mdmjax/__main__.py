import sys

from mdmjax._cli import command

if __name__ == "__main__":
    sys.exit(command())
