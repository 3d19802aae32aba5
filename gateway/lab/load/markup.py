"""The parts of an HTML report: one file, with no script and nothing to fetch."""

from collections.abc import Iterable
from html import escape

from gateway.base.charts import CHART_CSS

_CSS = """
:root{color-scheme:light dark;--page:#f5f6f8;--card:#fff;--ink:#1b2330;--soft:#596373;
--rule:#dfe3e9;--passed:#13795b;--failed:#c62f3e;--interrupted:#9a6200}
@media(prefers-color-scheme:dark){:root{--page:#12161c;--card:#1b212a;--ink:#e6eaf0;--soft:#9aa5b5;
--rule:#2e3744;--passed:#4cc79a;--failed:#ff7b86;--interrupted:#e8b34b;--series-0:#62a5f5}}
*{box-sizing:border-box}
body{margin:0 auto;max-width:68rem;padding:1.5rem 1rem 3rem;background:var(--page);
color:var(--ink);font:15px/1.5 system-ui,sans-serif}
h1{margin:0;font-size:1.6rem}h2{margin:0;font-size:1.05rem}p{margin:.2rem 0 .8rem}
header p,li,.verdict{overflow-wrap:anywhere}
.soft,small{color:var(--soft)}small{display:block;font-weight:400}
section,.tile,.verdict{min-width:0;padding:1rem;background:var(--card);border:1px solid var(--rule);
border-radius:8px;break-inside:avoid}
main,.tiles,.plots{display:grid;gap:1rem}main>*{min-width:0}
.tiles{grid-template-columns:repeat(auto-fit,minmax(9.5rem,1fr))}
.plots{grid-template-columns:repeat(auto-fit,minmax(min(26rem,100%),1fr))}
.tile b{display:block;font-size:1.6rem;line-height:1.2}
.verdict{border-left:6px solid var(--tone)}.verdict b{color:var(--tone);margin-right:.4rem}
.scroll{overflow-x:auto}table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.45rem .6rem;text-align:right;border-top:1px solid var(--rule)}
thead th{border:0;color:var(--soft);font-weight:500}
th:first-child{padding-left:0;text-align:left;font-weight:500}
.headline>*,.headline>th:first-child{font-weight:700}ul{margin:.4rem 0;padding-left:1.2rem}
.words td{text-align:left}.words th{text-align:left}.pair>*{min-width:0}
.pair{display:grid;gap:1rem;grid-template-columns:repeat(auto-fit,minmax(min(26rem,100%),1fr))}
.verdict small{margin-top:.3rem}
@media(max-width:40rem){table{font-size:.85rem}th,td{padding:.4rem .3rem}td small,th small,
.latency tr>:is(:nth-child(2),:nth-child(4),:nth-child(7)){display:none}}
"""


def section(title: str, about: str, body: str) -> str:
    about = about and f'<p class="soft">{escape(about)}</p>'
    return f"<section><h2>{escape(title)}</h2>{about}{body}</section>" if body else ""


def bullets(items: Iterable[str]) -> str:
    rows = "".join(f"<li>{escape(item)}</li>" for item in items)
    return rows and f"<ul>{rows}</ul>"


def table(kind: str, headings: Iterable[str], rows: Iterable[str]) -> str:
    if not (body := "".join(rows)):
        return ""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    return (
        f'<div class="scroll"><table class="{kind}"><thead><tr>{head}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def row(heading: str, *cells: str, about: str = "", bold: bool = False) -> str:
    mark, small = ' class="headline"' * bold, about and f"<small>{escape(about)}</small>"
    rest = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
    return f"<tr{mark}><th>{escape(heading)}{small}</th>{rest}</tr>"


def document(title: str, heading: str, about: Iterable[str], body: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>'
        f"<style>{_CSS}{CHART_CSS}</style></head><body><header><h1>{escape(heading)}</h1>"
        f'<p class="soft">{"<br>".join(map(escape, about))}</p></header>'
        f"<main>{''.join(body)}</main></body></html>\n"
    )
