"""Lets the site have the pages as they read in the repository.

The README becomes its first page, and each file outside `docs` that a page links to gets a page.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def on_files(files, config):
    pages = {file.src_uri: file.content_string for file in files.documentation_pages()}
    pages["index.md"] = LINK.sub(r"../\g<0>", (ROOT / "README.md").read_text("utf-8"))
    pages["index.md"] = pages["index.md"].replace('src="docs/', 'src="')
    sources = {}

    def in_site(link):
        path = posixpath.normpath(f"docs/{link[0]}")
        if path.startswith("docs/"):
            return path.removeprefix("docs/")
        if path == "README.md":
            return "index.md"
        sources[f"source/{path}.md"] = source_page(path)
        return f"source/{path}.md"

    pages = {name: LINK.sub(in_site, text) for name, text in pages.items()}
    for name, text in (pages | sources).items():
        if known := files.get_file_from_path(name):
            known.content_string = text
        else:
            files.append(File.generated(config, name, content=text))


def source_page(path):
    found = ROOT / path
    files = sorted(each for each in found.glob("*.*")) if found.is_dir() else [found]
    return "\n".join(
        f"# {each.relative_to(ROOT).as_posix()}\n\n"
        f"````{each.suffix.lstrip('.')}\n{each.read_text('utf-8')}````\n"
        for each in files
    )
