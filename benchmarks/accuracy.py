"""Score `auto` and `dineof` beside two baselines, with `xdineof.compare`.

    python benchmarks/accuracy.py [FILE#VAR ...]

A record is labelled by its folder.
"""

import argparse
import logging

import records
import xdineof

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("records", nargs="*", help=records.HELP)
    logging.disable(logging.WARNING)
    print("| record | `auto` | `dineof` | `linear` | `climatology` | ratio | z | gradient |")
    for record in records.records(parser.parse_args().records):
        scores = xdineof.compare(record.data, method=["auto", "dineof"], log=record.log)
        auto, *others = scores.rmse.values
        figures = [f"{rmse:#.3g}".rstrip(".") for rmse in (auto, *others)]
        figures += [f"{auto / min(others):.2f}", f"{scores.z[0]:.2f}", f"{scores.gradient[0]:.0%}"]
        print("|", " | ".join([record.label, *figures]), "|", flush=True)
