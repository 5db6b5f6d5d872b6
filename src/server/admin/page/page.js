"use strict";

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;
// Confirmations come at least once a second.
const STALE_MS = 3000;
const HISTORY = 60;
const STATE_TONES = { running: "good", spare: "good", down: "bad", exited: "bad", absent: "bad" };

const byId = (id) => document.getElementById(id);

// Strings among the children become text, never markup.
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function scaled(value, base, units) {
  const power = Math.min(Math.floor(Math.log(Math.max(value, 1)) / Math.log(base)), units.length - 1);
  return Number((value / base ** power).toPrecision(3)) + units[power];
}

const count = (value) => scaled(value, 1000, ["", " k", " M", " G"]);
const bytes = (value) => scaled(value, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const duration = (seconds) => scaled(seconds * 1e6, 1000, [" µs", " ms", " s"]);
const percent = (share) => `${(share * 100).toFixed(1)}%`;

function tile(label, value, tone, ...more) {
  return element("div", "", element("dt", "", label), element("dd", tone, value, ...more));
}

// The data and parity columns of `rdp:4+2`, `rs:6+3` or `copies:3`.
function shapeOf(code) {
  const [first, second] = code.match(/\d+/g).map(Number);
  return second === undefined ? { k: 1, m: first - 1 } : { k: first, m: second };
}

function toleranceTone(tolerates, shape) {
  return tolerates === 0 ? "bad" : tolerates < shape.m ? "warn" : "good";
}

function showHealth(status, shape) {
  const [verdict, tone] = status.whole ? ["whole", "good"]
    : !status.serving ? ["not serving every key", "bad"]
    : status.age_ms > STALE_MS ? ["out of touch with the coordinator", "bad"]
    : status.etcd?.refusal ? ["unable to fail over", "bad"]
    : [status.resizing ? "resizing" : "degraded", "warn"];
  document.title = `${status.cluster}: ${verdict}`;
  byId("cluster").textContent = status.cluster;
  Object.assign(byId("verdict"), { textContent: verdict, className: tone });
  byId("about").textContent = `${status.code}, ${bytes(status.memory_bytes)} per node, ` +
    `a lease of ${status.lease_ms} ms, as ${status.node} sees it`;

  const seated = status.nodes.filter((node) => node.seated);
  const running = seated.filter((node) => ["running", "removing"].includes(node.state)).length;
  byId("health").replaceChildren(
    tile("Failures tolerated", status.tolerates, toleranceTone(status.tolerates, shape)),
    tile("Nodes running", `${running} of ${seated.length}`, running < seated.length ? "warn" : ""),
    tile("Spares", status.nodes.filter((node) => node.state === "spare").length, ""),
    tile("Shards rebuilding", status.rebuilding, status.rebuilding ? "warn" : ""),
    tile("Columns ever lost", status.columns_lost, status.columns_vacant ? "bad" : ""),
  );
}

function shareDone({ converted_bytes: done, remaining_bytes: left }) {
  return done / (done + left) || 0;
}

function showRebuild({ progress, rebuilding }) {
  byId("rebuild").hidden = !progress;
  if (!progress) return;
  const { converted_bytes: done, remaining_bytes: left, seconds_left: seconds } = progress;
  byId("rebuild-bar").value = shareDone(progress);
  byId("rebuild-text").textContent = `${rebuilding} shards: ${bytes(done)} of ${bytes(done + left)}` +
    (seconds === null ? "" : `, about ${seconds} s left`);
}

function showResize({ resizing, resize }) {
  byId("resize").hidden = !(resizing && resize);
  if (!resize) return;
  const { nodes_before: before, nodes_after: after, activity, planned, moved } = resize;
  const parts = ["shards", "slots"].filter((part) => planned[part]);
  const done = parts.reduce((sum, part) => sum + moved[part] / planned[part], 0);
  byId("resize-bar").value = done / parts.length || 0;
  byId("resize-text").textContent = [`From ${before} to ${after} nodes`, activity]
    .concat(parts.map((part) => `${moved[part]} of ${planned[part]} ${part} moved`)).join(" · ");
}

function shardCell(group, node, shape) {
  const shard = group.shards.find((shard) => shard.node === node.name);
  if (!shard) return element("td", "shard none");
  const kind = shard.column < shape.k ? "data" : "parity";
  const isSettled = shard.state === "settled";
  const cell = element("td", `shard ${isSettled ? kind : shard.state}`, shard.column);
  cell.title = `group ${group.group}, epoch ${group.epoch}: ${kind} column ${shard.column}, ${shard.state}`;
  if (!isSettled) cell.style.setProperty("--done", percent(shareDone(shard)));
  return cell;
}

function nodeRow(node, status, shape) {
  const notes = [
    node.client_address,
    node.name === status.controller && "controller",
    node.suspects.length && `does not hear ${node.suspects.join(", ")}`,
  ];
  return element("tr", "",
    element("th", "", node.name),
    element("td", "label note", node.zone ?? ""),
    element("td", `label ${STATE_TONES[node.state] ?? "warn"}`, node.state),
    ...status.groups.map((group) => shardCell(group, node, shape)),
    element("td", "label note", "\u2002", notes.filter(Boolean).join(" · ")),
  );
}

function showGrid(status, shape) {
  const margin = (label, cellOf) => element("tr", "",
    Object.assign(element("td", "label note", label), { colSpan: 3 }), ...status.groups.map(cellOf));
  const tolerance = (group) => group.vacant_columns.length
    ? element("td", "number bad", "lost")
    : element("td", `number ${toleranceTone(group.tolerates, shape)}`, group.tolerates);
  byId("grid").replaceChildren(
    margin("group", (group) => element("th", "number note", group.group)),
    ...status.nodes.map((node) => nodeRow(node, status, shape)),
    margin("failures tolerated", tolerance),
  );
}

// Each is a label, a format, and a figure made of the metrics `now` and their `rate` per second.
const TRAFFIC = [
  ["Reads/s", count, (now, rate) => rate(timed("count", "read"))],
  ["Writes/s", count, (now, rate) => rate(timed("count", "write"))],
  ["Hit ratio", percent, (now, rate) => rate("get_hits_total") / rate("cmd_get_total")],
  ["Mean read", duration, (now, rate) => rate(timed("sum", "read")) / rate(timed("count", "read"))],
  ["Mean write", duration, (now, rate) => rate(timed("sum", "write")) / rate(timed("count", "write"))],
  ["Recovery in/s", bytes, (now, rate) => rate("recovery_bytes_received_total")],
  ["Connections", count, (now) => now("curr_connections")],
  ["Items owned", count, (now) => now("curr_items")],
  ["Memory", bytes, (now) => now("memory_resident_bytes")],
  ["Evictions/s", count, (now, rate) => rate("evictions_total")],
  ["Parity lag", bytes, (now) => now("parity_lag_bytes")],
  ["Peer links", count, (now) => now("peer_links_tcp") + now("peer_links_rdma")],
];
const timed = (part, kind) => `request_duration_seconds_${part}{kind="${kind}"}`;
const samples = [];

function sparkline(values) {
  const make = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const [svg, line] = [make("svg"), make("polyline")];
  const top = Math.max(...values.filter(Number.isFinite)) || 1;
  const point = (value, at) => Number.isFinite(value) ? `${at},${1 - value / top}` : "";
  svg.setAttribute("viewBox", `0 -0.1 ${Math.max(values.length - 1, 1)} 1.2`);
  svg.setAttribute("preserveAspectRatio", "none");
  line.setAttribute("points", values.map(point).join(" "));
  svg.append(line);
  return svg;
}

function showTraffic(status, text) {
  const lines = text.matchAll(/^xorcache_(\S+) (\S+)$/gm);
  const metrics = new Map(Array.from(lines, ([, name, value]) => [name, Number(value)]));
  if (samples.push({ metrics, seconds: performance.now() / 1000 }) > HISTORY) samples.shift();

  const figureAt = (figure) => (sample, at) => {
    const before = samples[at - 1] ?? sample;
    const now = (name) => sample.metrics.get(name);
    // A restart takes the counters back to zero.
    const gain = (name) => Math.max(now(name) - before.metrics.get(name), 0);
    return figure(now, (name) => gain(name) / (sample.seconds - before.seconds));
  };
  byId("gateway").textContent = status.node;
  byId("traffic").replaceChildren(...TRAFFIC.map(([label, format, figure]) => {
    const values = samples.map(figureAt(figure));
    const latest = values.at(-1);
    return tile(label, Number.isFinite(latest) ? format(latest) : "–", "", sparkline(values));
  }));
}

function showTrouble(text, isStale) {
  Object.assign(byId("trouble"), { textContent: text, hidden: !text });
  byId("main").className = isStale ? "stale" : "";
}

function showSilence(error) {
  showTrouble(`No status from this node: ${error.message}`, true);
  document.title = "xorcache: unknown";
  Object.assign(byId("verdict"), { textContent: "unknown", className: "bad" });
}

async function get(route) {
  const response = await fetch(route, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  const text = await response.text();
  if (!response.ok) throw new Error(text);
  return text;
}

async function refresh() {
  try {
    const [json, metrics] = await Promise.all([get("status"), get("metrics")]);
    const status = JSON.parse(json);
    const shape = shapeOf(status.code);
    showHealth(status, shape);
    showRebuild(status);
    showResize(status);
    showGrid(status, shape);
    showTraffic(status, metrics);
    byId("main").hidden = false;
    showTrouble(status.warnings.join(" · "), status.age_ms > STALE_MS);
  } catch (error) {
    showSilence(error);
  }
  setTimeout(refresh, POLL_MS);
}

refresh();
