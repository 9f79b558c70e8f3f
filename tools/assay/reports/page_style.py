"""The style sheet and the script of the HTML page. Neither holds any text from a log."""

STYLE = """
:root { color-scheme: light dark; --ink: #1c2330; --faint: #5b6575; --paper: #fff; --tint: #f3f5f8;
  --rule: #d9dee6; --bad: #c62828; --known: #a86400; --good: #24783c; --idle: #aab2bf;
  --mark: #fff6d9; }
@media (prefers-color-scheme: dark) { :root { --ink: #e3e7ee; --faint: #9aa4b4; --paper: #14181f;
  --tint: #1d232d; --rule: #333c4a; --bad: #ff7b72; --known: #e3b341; --good: #56c271;
  --idle: #566070; --mark: #332d17; } }
* { box-sizing: border-box; }
[hidden] { display: none !important; }
html { scroll-padding-top: 4rem; }
body { margin: 0; font: 15px/1.45 system-ui, sans-serif; color: var(--ink);
  background: var(--paper); }
main, nav > div { max-width: 78rem; margin: auto; padding: 0 1.25rem; }
main { padding-bottom: 3rem; }
nav { position: sticky; top: 0; z-index: 1; background: var(--tint);
  border-bottom: 1px solid var(--rule); }
nav > div { display: flex; flex-wrap: wrap; gap: .4rem 1rem; align-items: center;
  padding-block: .55rem; }
nav a { color: var(--faint); text-decoration: none; }
h1 { font-size: 1.15rem; margin: 0 .5rem 0 0; }
h2 { font-size: 1.1rem; margin: 2rem 0 .6rem; }
h3 { font: 600 .95rem ui-monospace, monospace; margin: 0; overflow-wrap: anywhere; }
p { margin: .2rem 0; overflow-wrap: anywhere; }
small, .faint { color: var(--faint); font-weight: 400; }
#filter { margin-left: auto; display: flex; flex-wrap: wrap; gap: .5rem; align-items: center; }
input, select { font: inherit; padding: .2rem .45rem; color: inherit; background: var(--paper);
  border: 1px solid var(--rule); border-radius: 4px; }
.unexpected, .missed, .status1, .status2 { --colour: var(--bad); }
.known { --colour: var(--known); }
.passed, .status0 { --colour: var(--good); }
.skipped, .absent { --colour: var(--idle); }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(17rem, 1fr)); gap: .8rem;
  margin-top: 1.25rem; }
.card, article { border: 1px solid var(--rule); border-left: 4px solid var(--colour);
  border-radius: 4px; padding: .6rem .9rem; }
.card strong { font-size: 1.1rem; color: var(--colour); }
.card .bar { height: .55rem; margin: .5rem 0; }
article { margin-bottom: .6rem; }
pre { margin: .4rem 0 0; padding: .4rem .6rem; background: var(--tint); border-radius: 4px;
  font: .82rem/1.45 ui-monospace, monospace; white-space: pre-wrap; overflow-wrap: anywhere; }
.tag { padding: 0 .35rem; border: 1px solid var(--faint); border-radius: 3px; font-size: .75rem;
  font-weight: 600; color: var(--faint); white-space: nowrap; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: .88rem; }
th, td { padding: .3rem .6rem; text-align: left; vertical-align: top;
  border-bottom: 1px solid var(--rule); }
thead th { vertical-align: bottom; }
tr.differs { background: var(--mark); }
#machine td { white-space: pre-line; overflow-wrap: anywhere; min-width: 12rem; }
#machine th:first-child { width: 7rem; }
#grid > div { display: flex; flex-wrap: wrap; gap: 1rem 2.5rem; align-items: start; }
#grid .wide { flex: 1 1 auto; }
#grid h2 small { font-size: .8rem; }
#grid th, #grid td { white-space: nowrap; vertical-align: middle; }
#grid th:first-child { width: 1%; padding-right: 1.5rem; }
#grid td { width: 8rem; padding-block: .15rem; font-size: .8rem; }
#grid td b { margin-right: .3rem; }
#grid a { color: inherit; text-decoration-color: var(--idle); }
.bar { display: flex; height: .35rem; margin: .1rem 0 .2rem; border-radius: 2px; overflow: hidden; }
.bar i { background: var(--colour); min-width: 3px; }
b { color: var(--colour); font-weight: 600; }
b.skipped, b.absent { color: var(--faint); font-weight: 400; }
.key { display: inline-block; width: .7rem; height: .7rem; margin: 0 .3rem 0 .8rem;
  border-radius: 2px; background: var(--colour); }
#tests tbody th { font: .84rem ui-monospace, monospace; }
#tests td { min-width: 7rem; }
#tests table small { display: block; font-family: system-ui, sans-serif; }
summary { cursor: pointer; }
"""

SCRIPT = """
const byId = id => document.getElementById(id);
const controls = ["words", "grade", "suite", "chapter"].map(byId);
const items = [...document.querySelectorAll("[data-grades]")].map(
  node => [node, [...node.children].map(part => part.textContent).join(" ").toLowerCase()]);

function filter() {
  const [words, grade, suite, chapter] = controls.map(control => control.value);
  const wanted = words.toLowerCase().split(/\\s+/);
  let shown = 0;
  for (const [node, text] of items) {
    const data = node.dataset;
    node.hidden = !(wanted.every(word => text.includes(word))
      && (!grade || data.grades.split(" ").includes(grade))
      && (!suite || data.suite === suite) && (!chapter || data.chapter === chapter));
    if (!node.hidden && node.tagName === "TR") shown++;
  }
  byId("shown").textContent = `${shown} shown`;
}

// The address can hold a filter, as in page.html#words=step&grade=unexpected.
function followAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  if (!controls.some(control => given.has(control.id))) return;
  for (const control of controls) control.value = given.get(control.id) ?? "";
  filter();
  byId("tests").scrollIntoView();
}

for (const control of controls) control.addEventListener("input", filter);
addEventListener("hashchange", followAddress);
byId("filter").hidden = false;
followAddress();
"""
