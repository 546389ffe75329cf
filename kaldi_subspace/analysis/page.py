"""The parts of a report, and the one self-contained HTML page that they make. Every string in them stays text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from kaldi_subspace import __version__

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Control characters, and the bytes of names that are not UTF-8, become the replacement character."""
    return _UNPRINTABLE.sub("\ufffd", str(text))


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1  # these come first and are set to the left; the rest hold numbers

    def lines(self) -> list[str]:
        """As plain text."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        sides = ["<" if number < self.text_columns else ">" for number in range(len(widths))]
        return [
            "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)).rstrip()
            for row in (self.header, *self.rows)
        ]


@dataclass(frozen=True)
class Figure:
    svg: str  # from `figures`, and the only markup that the page takes as it is
    label: str  # for those who cannot see it


@dataclass(frozen=True)
class Transcript:
    text: str


@dataclass(frozen=True)
class Card:
    """A `str` among the blocks is a paragraph. A `folded` card opens on a click; `narrow` ones stand side by side."""

    title: str
    subtitle: str = ""
    blocks: Sequence["str | Table | Figure | Transcript | Card"] = field(default_factory=list)
    folded: bool = False
    narrow: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    introduction: str
    cards: Sequence[Card]


_STYLE = """
:root { color-scheme: light; --ink: #1c2430; --soft: #566170; --line: #dde2e9; --accent: #1f63a8; }
* { box-sizing: border-box; }
body { margin: 0; background: #f4f6f9; color: var(--ink);
  font: 15px/1.5 system-ui, -apple-system, "Segoe UI", Roboto, "Liberation Sans", Arial, sans-serif; }
header, main, footer { max-width: 1080px; margin: auto; padding: 0 20px; }
h1 { font-size: 28px; margin: 28px 0 2px; letter-spacing: -0.01em; }
h2 { font-size: 21px; margin: 34px 0 2px; }
h3 { font-size: 15px; margin: 0 0 8px; }
h1, h3, summary, li, p { overflow-wrap: anywhere; }
h3 span, summary span { font-weight: 400; color: var(--soft); margin-left: 0.5em; }
p { margin: 4px 0 12px; color: var(--soft); }
.card p { font-size: 13.5px; margin: 8px 0 0; }
nav { display: flex; flex-wrap: wrap; gap: 6px; }
nav a { color: var(--accent); background: #fff; border: 1px solid var(--line); border-radius: 14px;
  padding: 2px 12px; font-size: 13.5px; text-decoration: none; }
nav a:hover { border-color: var(--accent); }
.problems { background: #fff7e6; border-left: 4px solid #d98e04; margin: 16px 0 0; padding: 8px 14px 8px 30px;
  font-size: 13.5px; }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 440px), 1fr)); gap: 14px; }
.card { grid-column: 1 / -1; min-width: 0; background: #fff; border: 1px solid var(--line); border-radius: 8px;
  padding: 14px 18px; break-inside: avoid; }
.card.narrow { grid-column: auto; }
details { margin-top: 10px; font-size: 14px; }
details details { margin-left: 18px; }
summary { cursor: pointer; color: var(--accent); }
figure, .table, pre { margin: 8px 0 0; overflow-x: auto; }
svg { display: block; max-width: 100%; height: auto; min-width: 760px; }
.narrow svg { min-width: 380px; }
svg text { font-family: inherit !important; }
table { border-collapse: collapse; width: 100%; font-size: 13.5px; font-variant-numeric: tabular-nums; }
th, td { padding: 4px 8px; text-align: right; white-space: nowrap; border-bottom: 1px solid var(--line); }
th { color: var(--soft); font-weight: 600; white-space: normal; vertical-align: bottom; border-color: #aab3c0; }
.text { text-align: left; white-space: normal; }
tbody tr:hover { background: #f4f6f9; }
pre { font-size: 12.5px; background: #f4f6f9; padding: 8px; }
footer { color: var(--soft); font-size: 13px; padding: 28px 20px; }
@media print { body { background: #fff; } nav { display: none; } svg { min-width: 0; } h2 { break-after: avoid; } }
"""

_TEMPLATE = """
{%- macro heading(card) %}{{ card.title }}
  {%- if card.subtitle %} <span>{{ card.subtitle }}</span>{% endif %}{% endmacro %}
{%- macro row(cells, tag, table) %}<tr>
  {%- for cell in cells %}<{{ tag }}{% if loop.index <= table.text_columns %} class="text"{% endif %}>
    {{- cell }}</{{ tag }}>{% endfor %}</tr>
{% endmacro %}
{%- macro blocks(card) %}{% for block in card.blocks %}
  {%- if block is string %}<p>{{ block }}</p>
  {%- elif block.svg is defined %}<figure role="img" aria-label="{{ block.label }}">{{ block.svg | safe }}</figure>
  {%- elif block.rows is defined %}<div class="table"><table><thead>{{ row(block.header, "th", block) }}</thead><tbody>
    {%- for cells in block.rows %}{{ row(cells, "td", block) }}{% endfor %}</tbody></table></div>
  {%- elif block.text is defined %}<pre>{{ block.text }}</pre>
  {%- else %}<details{% if not block.folded %} open{% endif %}><summary>{{ heading(block) }}</summary>
    {{- blocks(block) }}</details>
  {%- endif %}
{% endfor %}{% endmacro -%}
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">
<title>{{ title }}</title>
<style>{{ style | safe }}</style>
</head>
<body>
<header>
<h1>{{ title }}</h1>
<p>{{ summary }}</p>
<nav>{% for section in sections %}<a href="#section-{{ loop.index }}">{{ section.title }}</a>{% endfor %}</nav>
{% if problems %}<ul class="problems">{% for problem in problems %}<li>{{ problem }}</li>{% endfor %}</ul>{% endif %}
</header>
<main>
{% for section in sections %}<section id="section-{{ loop.index }}">
<h2>{{ section.title }}</h2>
<p>{{ section.introduction }}</p>
<div class="cards">
{% for card in section.cards %}<article class="card{% if card.narrow %} narrow{% endif %}">
{% if card.title %}<h3>{{ heading(card) }}</h3>{% endif %}
{{ blocks(card) }}</article>
{% endfor %}</div>
</section>
{% endfor %}</main>
<footer>Written by kaldi-subspace {{ version }}.</footer>
</body>
</html>
"""


def render(title: str, summary: str, problems: Sequence[str], sections: Sequence[Section]) -> str:
    """Sections with no cards are left out."""
    from jinja2 import Environment

    template = Environment(autoescape=True).from_string(_TEMPLATE)
    filled = [section for section in sections if section.cards]
    return printable(
        template.render(
            title=title, summary=summary, problems=problems, sections=filled, style=_STYLE, version=__version__
        )
    )
