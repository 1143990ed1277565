"""Runs `clickhouse local` from the library that the first argument names, with the arguments that follow."""

import ctypes
import sys


def main(library: str, arguments: list[str]) -> None:
    words = [word.encode() for word in ["clickhouse", *arguments]]
    run = ctypes.CDLL(library).chdb_query_cmdline
    run.restype = ctypes.c_void_p
    result = ctypes.c_void_p(run(len(words), (ctypes.c_char_p * len(words))(*words)))
    error = ctypes.CDLL(library).chdb_result_error
    error.restype = ctypes.c_char_p
    sys.exit(f"ClickHouse ended: {error(result)!r}")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
