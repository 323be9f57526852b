"""MkDocs hooks: the site's generated pages, its equations, and search without a server.

The API reference comes from tests/public_names.txt, and the notebooks are shown with their saved outputs.
Equations become MathML during the build, so that no page loads anything from the network.
"""

import base64
import html
import json
import logging
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LOG = logging.getLogger("mkdocs.hooks")
# Files outside docs/ that the site shows too, and where.
INCLUDED = {
    "CONTRIBUTING.md": "contributing.md",
    "data/README.md": "data.md",
    "data/grids/LICENSE-PYPOWER": "notices/pypower.txt",
    "data/rts_gmlc/LICENSE.md": "notices/rts-gmlc.txt",
}
# The site's search asks for iframe-worker from a CDN unless a script of that name is already listed.
SEARCH_SCRIPT = "assets/instead-of-iframe-worker.js"


def on_config(config):
    config.nav = with_folders_listed(config.nav, Path(config.docs_dir))
    config.extra["polyfills"] = [SEARCH_SCRIPT]


def on_files(files, config):
    for path, content in generated_files().items():
        files.append(File.generated(config, path, content=content))
    worker = next(file for file in files if re.search(r"workers/search\..*\.js$", file.src_uri))
    files.append(File.generated(config, SEARCH_SCRIPT, content=search_script(worker.content_string)))


def on_page_markdown(markdown, page, **_):
    if page.file.generated_by:
        return markdown
    return with_site_links(markdown, f"docs/{page.file.src_uri}")


@event_priority(-50)
def on_page_content(content, page, **_):
    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        # latex2mathml knows `aligned` only as `align*`.
        latex = re.sub(r"\\(begin|end)\{aligned\}", r"\\\1{align*}", latex)
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # As in LaTeX, only \left and \right stretch a bar.
        mathml = mathml.replace("<mo>&#x02016;", '<mo stretchy="false">&#x02016;')
        for command in re.findall(r"<m[io][^>]*>(\\[A-Za-z]+)<", mathml):
            LOG.warning("%s: the LaTeX command %s cannot be typeset.", page.file.src_uri, command)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S)


def with_folders_listed(entry, docs):
    """The navigation, with the pages of a folder in place of each name that ends in a slash."""
    if isinstance(entry, list):
        return [with_folders_listed(item, docs) for item in entry]
    if isinstance(entry, dict):
        return {title: with_folders_listed(item, docs) for title, item in entry.items()}
    if not entry.endswith("/"):
        return entry
    written = sorted(f"{entry}{path.name}" for path in (docs / entry).glob("*.md"))
    generated = [path for path in generated_files() if path.startswith(entry) and path.endswith(".md")]
    return sorted(written + generated, key=lambda path: not path.endswith("/index.md"))


def generated_files():
    """The content of each page and picture that is not in docs/, by its path on the site."""
    files = reference_pages()
    for source, page in INCLUDED.items():
        files[page] = with_site_links((ROOT / source).read_text("utf-8"), source)
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        files |= notebook_files(notebook)
    return files


def reference_pages():
    """A page for each public module. A name that two modules export is described in the first."""
    modules = {}
    for public in (ROOT / "tests" / "public_names.txt").read_text("utf-8").split():
        module, _, name = public.rpartition(".")
        modules.setdefault(module, []).append(name)
    pages, top = {}, modules["lapso_torch"]
    for module, names in modules.items():
        repeated = [name for name in names if name in top and names is not top]
        lines = [f"# {module}"]
        if repeated:
            links = ", ".join(f"[`{name}`][lapso_torch.{name}]" for name in repeated)
            lines.append(f"This module also exports {links}.")
        lines += [f"::: {module}.{name}" for name in names if name not in repeated]
        pages[f"api/{'index' if names is top else module.partition('.')[2]}.md"] = "\n\n".join(lines)
    return pages


def notebook_files(path):
    """A notebook as a page, with its saved pictures and itself as a download."""
    files, blocks = {f"notebooks/{path.name}": path.read_bytes()}, []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            blocks.append(with_site_links(source, f"notebooks/{path.name}"))
            continue
        blocks.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            if picture := output.get("data", {}).get("image/png"):
                name = f"{path.stem}-{len(files)}.png"
                files[f"notebooks/{name}"] = base64.b64decode("".join(picture))
                blocks.append(f"![The figure that the code above draws]({name})")
            else:
                text = "".join(output.get("text") or output["data"]["text/plain"]).rstrip()
                blocks.append(f"```{{.text .output .no-copy}}\n{text}\n```")
    blocks.append(f"[Download this notebook]({path.name})")
    return files | {f"notebooks/{path.stem}.md": "\n\n".join(blocks)}


def with_site_links(markdown, source):
    """Turns links between the repository's files, seen from the file `source`, into links between pages."""
    folder = posixpath.dirname(site_path(source))

    def relink(match):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match[1]))
        if not (ROOT / target).is_file():  # code such as `layers[0](x)`, or a link that MkDocs will report
            return match[0]
        return f"]({posixpath.relpath(site_path(target), folder or '.')}"

    return re.sub(r"\]\(([\w./-]+)(?=[#)])", relink, markdown)


def site_path(path):
    """Where the site has the repository's file `path`."""
    pages = INCLUDED | {"README.md": "index.md"}
    return pages.get(path) or re.sub(r"\.ipynb$", ".md", path.removeprefix("docs/"))


def search_script(worker):
    """Browsers start no worker from a file:// address, but they do start one from a blob of its code."""
    return (
        'if (location.protocol === "file:") {\n'
        f'  const code = new Blob([{json.dumps(worker)}], {{type: "text/javascript"}});\n'
        "  window.Worker = class extends Worker { constructor() { super(URL.createObjectURL(code)); } };\n"
        "}\n"
    )
