"""The commands that show results as pages."""

from typer import Typer

app = Typer()
