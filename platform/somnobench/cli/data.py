"""`somnobench data`: add, fetch and inspect datasets."""

import typer

app = typer.Typer(help="Add, fetch and inspect datasets.", no_args_is_help=True)
