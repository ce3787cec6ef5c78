"use strict";
// The application's text reaches the document only through append, as text nodes.

const refreshMillis = 1000;
const byID = (id) => document.getElementById(id);
const show = (id, ...children) => byID(id).replaceChildren(...children);

function html(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const label = (x, y, anchor, text, className = "") => svg("text", { x, y, "text-anchor": anchor, class: className }, text);
const empty = (text) => html("p", "empty", text);
const sum = (counts) => Object.values(counts).reduce((a, b) => a + b, 0);
const ratio = (a, b) => (b > 0 ? a / b : 0);
const number = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 1 ? 2 : n < 100 ? 1 : 0 });
const bytes = (n) => (n < 1 << 20 ? `${number(n / 1024)} kB` : `${number(n / (1 << 20))} MB`);
const clock = (millis) => new Date(millis).toLocaleTimeString("en-GB");
const words = (cause) => cause.replaceAll("_", " ");
const cut = (text, length) => ([...text].length > length ? [...text].slice(0, length - 1).join("") + "…" : text);

// Rates

const perSecond = (total) => (a, b) => ratio(total(b) - total(a), (b.at - a.at) / 1000);
const millisPerCommit = (seconds) => (a, b) => 1000 * ratio(seconds(b) - seconds(a), b.commits - a.commits);
const commitRate = perSecond((s) => s.commits);
const conflictRate = perSecond((s) => sum(s.conflicts));
const latency = millisPerCommit((s) => s.latency_seconds);

const causeColours = {
  dangerous_structure: "red", changed_read: "red", server_refusal: "red",
  concurrent_write: "amber", guard_collision: "violet", stale_constraint_check: "violet",
  widened_statement: "violet",
  duplicate_key: "green", deadlock: "blue",
};

// roundUp gives an axis whose half is a round number too.
function roundUp(n) {
  const unit = 10 ** Math.floor(Math.log10(n));
  return unit * ([1, 2, 3, 4, 6, 8].find((step) => step * unit >= n) ?? 10);
}

function chart(samples, series) {
  if (samples.length < 3) return [empty("Collecting samples…")];
  const [left, right, top, bottom] = [38, 416, 8, 112];
  const times = samples.slice(1).map((s) => s.at);
  const values = series.map(({ rate }) => times.map((_, i) => Math.max(0, rate(samples[i], samples[i + 1]))));
  const peak = roundUp(Math.max(1, ...values.flat()));
  const x = (i) => left + (right - left) * ratio(times[i] - times[0], times.at(-1) - times[0]);
  const y = (value) => bottom - ((bottom - top) * value) / peak;

  const plot = svg("svg", { viewBox: "0 0 420 132", role: "img", "aria-label": series.map((s) => s.name).join(", ") },
    label(left, 127, "start", clock(times[0])), label(right, 127, "end", clock(times.at(-1))));
  for (const tick of [0, peak / 2, peak]) {
    plot.append(svg("path", { class: "rule", d: `M${left} ${y(tick)}H${right}` }), label(left - 6, y(tick) + 4, "end", number(tick)));
  }
  series.forEach(({ colour }, n) => {
    const d = "M" + values[n].map((value, i) => `${x(i).toFixed(1)} ${y(value).toFixed(1)}`).join("L");
    plot.append(svg("path", { class: `area ${colour}`, d: `${d}V${bottom}H${left}Z` }), svg("path", { class: `curve ${colour}`, d }));
  });
  return [plot, html("div", "legend", ...series.map(({ name, colour }) => html("span", colour, name)))];
}

function drawRates({ samples }) {
  show("rates", ...chart(samples, [
    { name: "commits", colour: "blue", rate: commitRate },
    { name: "conflicts", colour: "red", rate: conflictRate },
    { name: "retries", colour: "amber", rate: perSecond((s) => s.retries) },
    { name: "replays", colour: "green", rate: perSecond((s) => s.replays) },
  ]));
  show("causes", ...chart(samples, Object.keys(samples.at(-1).conflicts).map((cause) => (
    { name: words(cause), colour: causeColours[cause] ?? "faint", rate: perSecond((s) => s.conflicts[cause] ?? 0) }
  ))));
  show("times", ...chart(samples, [
    { name: "mean latency", colour: "blue", rate: latency },
    { name: "time in the queue", colour: "violet", rate: millisPerCommit((s) => s.queue_seconds) },
  ]));
}

function drawTiles(report) {
  const recent = report.samples.slice(-6);
  const now = (rate, unit = "") => (recent.length < 2 ? "–" : number(rate(recent[0], recent.at(-1))) + unit);
  const tile = (name, figure, colour = "") => html("div", "card", html("small", "", name), html("div", `figure ${colour}`, figure));
  show("tiles",
    tile("Commits per second", now(commitRate)),
    tile("Conflicts per second", now(conflictRate)),
    tile("Mean latency", now(latency, " ms")),
    tile("Rescued by replay", number(report.rescued)),
    tile("Unknown commits", number(report.unknown_commits), report.unknown_commits ? "red" : ""),
    tile("Plan cache hits", `${number(100 * ratio(report.cache_hits, report.cache_hits + report.cache_misses))}%`),
    tile("Certifier memory", bytes(report.certifier_bytes)));
}

// Conflicts

const edgeColours = ["violet", "green"];
const nameOf = (side) => side.transaction || "another transaction";

// placesOf names each table once, with the columns on which the statements met.
function placesOf({ dependencies = [] }) {
  const tables = new Map();
  for (const { table = "any table", columns = [] } of dependencies) tables.set(table, new Set([...(tables.get(table) ?? []), ...columns]));
  return [...tables].map(([table, columns]) => (columns.size ? `${table} (${[...columns].join(", ")})` : table)).join(", ");
}

// distinct keeps one of two dependencies between the same statements.
function distinct({ dependencies = [] }) {
  const key = (d) => JSON.stringify([d.from.statement, d.from.call_site, d.to.statement, d.to.call_site]);
  return [...new Map(dependencies.map((d) => [key(d), d])).values()];
}

// step is one side of a dependency, as two cells of a grid.
function step(verb, colour, side) {
  const note = [side.call_site, side.values].filter(Boolean).join(" with ");
  return [
    html("small", colour, verb),
    html("div", "", side.statement ? html("code", "", side.statement) : html("small", "note", `in ${nameOf(side)}; the statement is not known`),
      note && html("small", "note", note)),
  ];
}

const stepsOf = (d, prefix = "", colour = "") => [
  ...step(prefix + (d.both_wrote ? "wrote" : "read"), colour, d.from), ...step(prefix + "wrote", colour, d.to),
];

function node(x, width, side, role) {
  return svg("g", { class: `node ${side.self ? "red" : "blue"}` },
    svg("title", {}, nameOf(side)),
    svg("rect", { x, y: 22, width, height: 42, rx: 8 }),
    label(x + width / 2, 41, "middle", cut(nameOf(side), Math.floor(width / 7.6)), "name"),
    label(x + width / 2, 55, "middle", role));
}

// arrow draws dependency n from one x to another, bowed upwards by bow.
function arrow(n, from, to, y, bow) {
  const middle = (from + to) / 2;
  const degrees = (Math.atan2(2 * bow, to - middle) * 180) / Math.PI;
  return svg("g", { class: edgeColours[n] },
    svg("path", { class: "curve", d: `M${from} ${y}Q${middle} ${y - 2 * bow} ${to} ${y}` }),
    svg("path", { class: "badge", d: "M2 0L-8 -4.5V4.5Z", transform: `translate(${to} ${y}) rotate(${degrees})` }),
    svg("circle", { class: "badge", cx: middle, cy: y - bow, r: 8 }),
    label(middle, y - bow + 4, "middle", String(n + 1), "digit"));
}

function graph([first, second]) {
  // An explanation has only names, so In and Out share a box if they look alike.
  const parts = first.from.transaction === second.to.transaction && first.from.self === second.to.self
    ? [node(10, 140, first.from, "in and out"), node(270, 140, first.to, "pivot"), arrow(0, 152, 266, 32, 14), arrow(1, 268, 154, 54, -14)]
    : [node(1, 108, first.from, "in"), node(156, 108, first.to, "pivot"), node(311, 108, second.to, "out"),
      arrow(0, 109, 153, 43, 0), arrow(1, 264, 308, 43, 0)];
  const title = `${nameOf(first.from)} to ${nameOf(first.to)} to ${nameOf(second.to)}`;
  return svg("svg", { viewBox: "0 0 420 82", role: "img", "aria-label": title }, ...parts);
}

function drawStructures({ structures }) {
  const newestOfKind = new Map();
  for (const s of structures) {
    const kind = (s.conflict.dependencies ?? []).map((d) => JSON.stringify([d.table, d.from.statement, d.to.statement])).sort().join();
    if (s.conflict.dependencies?.length === 2 && !newestOfKind.has(kind)) newestOfKind.set(kind, s);
  }
  // Sorted by kind, a card stays where it is from one second to the next.
  const cards = [...newestOfKind.keys()].slice(0, 3).sort().map((kind) => {
    const { at, conflict } = newestOfKind.get(kind);
    return html("article", "card structure",
      html("div", "heading", html("strong", "", placesOf(conflict)), html("small", "", clock(at))),
      graph(conflict.dependencies),
      ...conflict.dependencies.map((d, n) => html("div", "steps", ...stepsOf(d, `${n + 1} `, edgeColours[n]))),
      html("p", "", html("small", "", html("span", "red", conflict.transaction), ": ", conflict.action)));
  });
  show("structures", ...(cards.length ? cards : [empty("None so far. Only process and observe mode look for them.")]));
}

// Tables

// table takes columns as [heading, class, function from a row to the cell's contents].
function table(rows, columns) {
  if (rows.length === 0) return empty("None so far.");
  return html("table", "",
    html("tr", "", ...columns.map(([heading, className]) => html("th", className, heading))),
    ...rows.map((row) => html("tr", "", ...columns.map(([, className, cell]) => html("td", className, ...[cell(row)].flat())))));
}

function drawTables(report) {
  show("hottest", table(report.hottest, [
    ["Count", "number", (row) => number(row.count)],
    ["Transaction", "who", ({ conflict }) => [html("div", "", conflict.transaction), html("small", "", placesOf(conflict))]],
    ["Cause", "", ({ conflict }) => html("span", `pill ${causeColours[conflict.cause] ?? "faint"}`, words(conflict.cause))],
    ["Statements that met", "", ({ conflict }) => html("div", "steps", ...distinct(conflict).flatMap((d) => stepsOf(d)))],
  ]));
  show("widest", table(report.widest, [
    ["Statement and reason", "", (row) => [html("div", "", html("code", "", row.statement)), html("small", "", row.reason)]],
    ["Runs", "number", (row) => number(row.count)],
  ]));
  show("transactions", table(report.transactions, [
    ["Name", "", (row) => row.name],
    ["Commits", "number", (row) => number(row.commits)],
    ["Conflicts", "number", (row) => number(row.conflicts)],
    ["Mean ms", "number", (row) => number(1000 * ratio(row.latency_seconds, row.commits))],
  ]));
}

function drawMode({ mode }) {
  show("mode", mode ? `${mode} mode` : "no mode in force");
  byID("mode").className = `pill ${["process", "cluster", "native"].includes(mode) ? "green" : "amber"}`;
  byID("audit").hidden = mode !== "observe";
}

let paused = false;
byID("pause").addEventListener("click", () => {
  paused = !paused;
  show("pause", paused ? "Resume" : "Pause");
});

async function refresh() {
  try {
    // A page opened as user:password@host may not fetch a URL that keeps them.
    const response = await fetch(`${location.origin}${location.pathname}?view=data`, { signal: AbortSignal.timeout(30000) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    const report = await response.json();
    // Drawing would take away the SQL that someone is copying.
    if (paused || !getSelection().isCollapsed) {
      show("status", paused ? "Paused" : "Paused while text is selected");
    } else {
      for (const draw of [drawMode, drawTiles, drawRates, drawStructures, drawTables]) draw(report);
      show("status", `Updated ${clock(report.samples.at(-1).at)}`);
    }
  } catch (error) {
    show("status", html("span", "red", `Cannot update: ${error.message}`));
  }
  setTimeout(refresh, refreshMillis);
}
refresh();
