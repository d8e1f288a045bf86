"""`karc export`: write a checkpoint's model as a Python file that needs only NumPy, or as an ONNX graph of one step."""

import argparse
from pathlib import Path


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="karc export", description=__doc__)
    parser.add_argument("checkpoint", type=Path, metavar="CHECKPOINT", help="from karc tune or karc fit")
    parser.add_argument("output", type=Path, metavar="OUTPUT", help="a name that ends in .py or .onnx")
    parser.add_argument("--overwrite", action="store_true", help="replace OUTPUT if it exists")
    args = parser.parse_args(argv)
    if args.output.exists() and not args.overwrite:
        raise FileExistsError(f"{args.output} exists already. Choose another name, or pass --overwrite.")
    from karc_lightning import KARC, load_model

    if not isinstance(model := load_model(args.checkpoint), KARC):
        raise ValueError(f"Only a KARC model can be exported, and {args.checkpoint} holds a {type(model).__name__}.")
    model.export(args.output)
