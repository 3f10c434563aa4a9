"""A page for each public name, tables of them in api.md, and links from `hd.name` anywhere."""

import inspect
import re
from pathlib import Path

import hiddendiff as hd

_WITH_MEMBERS = {
    "Model": "free, fixed, values, fix, with_values, with_priors, with_bounds, with_observation, "
    "simulate, to_toml, save",
    "Comparison": "table, warnings, plot, report, save",
    "Study": "estimates, summary, mse, calibration, dataset, report, save",
}


def _write_pages(app):
    folder = Path(app.confdir) / "api"
    folder.mkdir(exist_ok=True)
    for name in hd.__all__:
        kind = "autoclass" if inspect.isclass(getattr(hd, name)) else "autofunction"
        lines = [
            name,
            "=" * len(name),
            "",
            ".. currentmodule:: hiddendiff",
            "",
            f".. {kind}:: {name}",
        ]
        if name in _WITH_MEMBERS:
            lines += [f"   :members: {_WITH_MEMBERS[name]}", "   :inherited-members:"]
        (folder / f"{_page(name)}.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _page(name):
    """A file system that ignores case would otherwise merge Study and study."""
    return f"{name}-class" if name[0].isupper() else name


def _table(found):
    names = re.findall(r"`hd\.(\w+)`", found[0])
    rows, pages = ("".join(f"   {each(name)}\n" for name in names) for each in (str, _page))
    return (
        "```{eval-rst}\n.. currentmodule:: hiddendiff\n\n.. autosummary::\n   :nosignatures:\n\n"
        f"{rows}\n.. toctree::\n   :hidden:\n\n{pages.replace('   ', '   api/')}```\n"
    )


def _link(found):
    known = found[1] in hd.__all__
    return f"[{found[0]}](/docs/api/{_page(found[1])}.rst)" if known else found[0]


def _rewrite(app, name, source):
    if name == "docs/api":
        source[0] = re.sub(r"^(`hd\.\w+`[,.]\s)+", _table, source[0], flags=re.M)
    elif Path(app.env.doc2path(name)).suffix == ".md":
        source[0] = re.sub(r"(?<!\[)`hd\.(\w+)`", _link, source[0])


def setup(app):
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _rewrite)
