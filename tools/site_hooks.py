"""Hooks for MkDocs: the pages of the tutorials and of the atoms, and formulas that a browser shows without a script."""

import html
import re
from pathlib import Path

import atom_table
import jupytext
import matplotlib
from latex2mathml.converter import convert
from mkdocs.structure.files import File

TUTORIALS = sorted((Path(__file__).parent.parent / "tutorials").glob("*.py"))
# The extension arithmatex leaves each formula in such a tag, between \( and \), or between \[ and \].
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# A cell that prints nothing leaves this box behind.
EMPTY_OUTPUT = re.compile(r'<div class="highlight"><pre><span></span><code>\s*</code></pre></div>')
# Every tutorial ends in a Matplotlib figure of this name. This code prints it as an image.
PRINT_FIGURE = """\
import base64, io
picture = io.BytesIO()
figure.savefig(picture, format="png", dpi=100)
plt.close(figure)
encoded = base64.b64encode(picture.getvalue()).decode()
print(f'<img alt="The picture that this code draws" src="data:image/png;base64,{encoded}">')
"""


def page_of(script):
    """The tutorial as Markdown, whose code blocks the plugin markdown-exec runs in one namespace."""
    run = f'python exec="true" session="{script.stem}"'
    blocks = []
    for cell in jupytext.read(script).cells:
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
        else:
            blocks.append(f'```{run} source="above" result="text"\n{cell.source}\n```')
    blocks.append(f'```{run} html="true"\n{PRINT_FIGURE}```')
    return "\n\n".join(blocks)


def address_of(script):
    return f"tutorials/{script.stem}.md"


def title_of(script):
    """The first heading, up to its colon."""
    return re.search(r"^# # ([^:\n]+)", script.read_text(encoding="utf-8"), re.MULTILINE)[1]


def atom_reference():
    """A page on which the plugin mkdocstrings shows each atom's docstring."""
    blocks = ["# Atoms in detail", "In the examples, `hp` is hpmodel and `np` is NumPy."]
    for title, atoms in atom_table.families().items():
        blocks.append(f"## {title}")
        blocks += [f"::: hpmodel.{atom.__name__}" for atom in atoms]
    return "\n\n".join(blocks)


def on_config(config):
    matplotlib.use("Agg")
    tutorials = next(section["Tutorials"] for section in config.nav if "Tutorials" in section)
    tutorials[:] = [{title_of(script): address_of(script)} for script in TUTORIALS]


def on_files(files, config):
    files.append(File.generated(config, "atom-reference.md", content=atom_reference()))
    for script in TUTORIALS:
        files.append(File.generated(config, address_of(script), content=page_of(script)))


def as_mathml(formula):
    tag, latex = formula.groups()
    mathml = convert(html.unescape(latex).strip(), display="block" if tag == "div" else "inline")
    # The converter passes on a command that it does not know, which a reader would then see.
    if "\\" in mathml:
        raise ValueError(f"The formula {latex} uses a command that latex2mathml does not know.")
    return mathml


def on_page_content(content, **_):
    content = EMPTY_OUTPUT.sub("", content)
    return FORMULA.sub(as_mathml, content)
