"""Time mdmjax against its peers, and print a Markdown table.

Each peer runs with the fastest settings found for it. Set MDMJAX_SEARCH=1 to try them all again.
"""

import argparse
import importlib
import os
import sys
import traceback

import jax

from benchmarks.harness import hardware, markdown

MODULES = (
    "training",
    "layers",
    "transport",
    "flows",
    "discrete",
    "oracle",
    "appointments",
    "decisions",
    "choice",
    "first_calls",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("substrings", nargs="*", help="run only the cases whose module.function contains one")
    parser.add_argument("--list", action="store_true", help="print the names of the cases")
    arguments = parser.parse_args()
    # Some cases share a GPU with a subprocess.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)

    cases, rows, notes, failed = {}, [], [], False
    for module in MODULES:
        try:
            found = importlib.import_module(f"benchmarks.{module}").CASES
            cases |= {f"{module}.{case.__name__}": case for case in found}
        except ModuleNotFoundError as error:
            notes.append(f"Skipped `{module}`: {error}.")
    chosen = [name for name in cases if any(part in name for part in arguments.substrings or [""])]
    if not chosen:
        parser.error(f"no case matches; the cases are {', '.join(cases)}")
    if arguments.list:
        print("\n".join(chosen))
        return 0

    for name in chosen:
        print(name, file=sys.stderr)
        jax.clear_caches()
        try:
            result = cases[name]()
            rows += [row.cells() for row in (result if isinstance(result, list) else [result])]
        except (ImportError, FileNotFoundError) as error:
            notes.append(f"Skipped `{name}`: {error}. It needs the `bench` extra, and data in MDMJAX_DATA.")
        except Exception as error:
            traceback.print_exc()
            notes.append(f"FAILED `{name}`: {error!r}")
            failed = True
    print(hardware(), markdown(rows), *notes, sep="\n\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
