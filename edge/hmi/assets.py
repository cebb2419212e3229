"""The page's files. uPlot is npm's release, unchanged: no PyPI package carries it as a public interface."""

from pathlib import Path

STATIC = Path(__file__).with_name("static")
_UPLOT = STATIC / "vendor" / "uplot-1.6.32"


def uplot_js() -> str:
    """A classic script that defines the global `uPlot`, led by its licence so that it can be inlined."""
    licence = (_UPLOT / "LICENSE").read_text(encoding="utf-8")
    return f"/*! uPlot\n{licence}*/\n" + (_UPLOT / "uPlot.iife.min.js").read_text(encoding="utf-8")


def uplot_css() -> str:
    return (_UPLOT / "uPlot.min.css").read_text(encoding="utf-8")
