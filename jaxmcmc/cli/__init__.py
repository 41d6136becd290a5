"""The `jaxmcmc` command. It imports JAX and a subcommand only once the options have parsed."""

import contextlib
import importlib
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence

from .options import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help()
        return 0
    try:
        with reported_warnings():
            _run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has left, as `head` does; Python flushes again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError) as error:
        report(options.command, error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def report(command: str, error: BaseException) -> None:
    cause = " ".join(str(error).split()) or "out of memory"
    print(f"jaxmcmc {command}: error: {cause}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def reported_warnings() -> Iterator[None]:
    """Print a block's warnings when it ends, each on one line and without its place in the code."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        finally:
            for warning in caught:
                print(f"jaxmcmc: warning: {warning.message}", file=sys.stderr)


def _run(options: Namespace) -> None:
    import jax

    from ..support.caching import enable_compilation_cache

    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        enable_compilation_cache()
    importlib.import_module(f"{__name__}.{options.command}").run(options)
