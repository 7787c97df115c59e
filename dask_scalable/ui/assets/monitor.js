"use strict";

const token = new URLSearchParams(location.search).get("token");
const address = (path, more = {}) => `${path}?${new URLSearchParams({ token, ...more })}`;
const edited = new Set();
let drawn = "";

const STATES = {
  running: "",
  suspending: "Suspending after this round\u2026",
  suspended: "Suspended.",
  stopping: "Stopping after this round, then fitting and saving\u2026",
};

function clock(seconds) {
  if (seconds === null) return "unknown";
  const s = Math.round(seconds);
  return [Math.floor(s / 3600), Math.floor(s / 60) % 60, s % 60].map((part, n) => String(part).padStart(n ? 2 : 1, "0")).join(":");
}

function say(text) {
  Object.assign(byId("message"), { textContent: text, hidden: !text });
}

function fill(id, titles, rows) {
  byId(id).replaceChildren();
  [titles, ...rows].forEach((cells, n) => {
    const row = element("tr", "", byId(id));
    for (const cell of cells) element(n ? "td" : "th", cell, row);
  });
}

function showPace(status) {
  const ended = status.state === "ended";
  const texts = {
    stage: ended ? "Ended." : `${status.stage}.`,
    state: ended ? status.outcome : STATES[status.state],
    rows: whole(status.rows) + (status.total_rows ? ` of ${whole(status.total_rows)}` : ""),
    speed: whole(status.rows_a_second),
    left: ended ? clock(0) : clock(status.seconds_left),
    elapsed: clock(status.seconds),
    round: status.round,
  };
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
  if (ended || status.total_rows) byId("progress").value = ended ? 1 : status.rows / status.total_rows;
  else byId("progress").removeAttribute("value");
  byId("suspend").disabled = status.state !== "running";
  byId("resume").disabled = !status.state.startsWith("suspend");
  byId("stop").disabled = ended || status.state === "stopping";
  byId("open").disabled = byId("job").hidden = ended;
  const hasDashboard = /^https?:/.test(status.dashboard ?? "");
  Object.assign(byId("dashboard"), { hidden: !hasDashboard, href: hasDashboard ? status.dashboard : "" });
  byId("no-dashboard").hidden = hasDashboard;
}

function showSettings({ settings, pending, changes = [] }) {
  byId("live").disabled = !settings;
  for (const [name, value] of Object.entries(settings ?? {})) {
    if (!edited.has(name)) byId("settings").elements[name].value = value ?? "";
  }
  const made = changes.map(({ round, settings: own }) => `From round ${round}: ${Object.entries(own).map((pair) => pair.join(" = ")).join(", ")}.`);
  byId("changes").textContent = [...made, pending.length ? `Waiting for the next round: ${pending.join(", ")}.` : ""].join(" ");
}

function showModels({ models, histories }) {
  const isMany = models.some((model) => model.restart);
  const names = models.map((m) => `${m.algorithm === "em" ? "EM" : "K-means"}, K=${m.k}${isMany ? `, start ${m.restart + 1}` : ""}`);
  if (byId("model").length !== names.length) byId("model").replaceChildren(...names.map((name) => element("option", name)));
  drawCourse(names.map((name, n) => ({ name, rounds: histories[n] })));
  fill("models", ["model", "energy", "movement", "settled"], models.map((m, n) => [names[n], brief(m.energy), brief(m.movement), m.converged ? "yes" : "no"]));
}

function showClusters({ clusters }) {
  const xaxis = { title: { text: "cluster" }, dtick: Math.ceil(clusters.weight.length / 20) };
  draw("weights", [{ type: "bar", y: clusters.weight, marker: { color: PALETTE[0] } }], { title: "Weight", xaxis });
  const traces = Object.entries({ max: "maximum", mean: "mean", min: "minimum" }).map(([key, name], n) => ({
    name,
    y: clusters[key],
    mode: "markers",
    marker: { color: [PALETTE[3], "#1d2433", PALETTE[0]][n], symbol: ["triangle-up", "circle", "triangle-down"][n], size: 8 },
    hovertext: key === "max" ? clusters.widest.map((column) => plain(column)) : undefined,
  }));
  draw("variances", traces, { title: "Variance, over the columns", showlegend: true, xaxis, yaxis: { rangemode: "tozero" } });
}

function showBuffer({ buffer, cs }) {
  const sets = { DS: "DS: in a cluster", CS: "CS: compressed", RS: "RS: single rows" };
  const traces = Object.keys(sets).map((name, n) => ({ type: "bar", orientation: "h", name, x: [buffer[name].cells], y: [""], marker: { color: PALETTE[n] } }));
  draw("buffer", traces, { title: `Cells in use, of ${whole(buffer.capacity)}`, height: 130, barmode: "stack", showlegend: true, legend: { traceorder: "normal" }, xaxis: { range: [0, buffer.capacity] } });
  fill("sets", ["", "cells", "rows"], Object.entries(sets).map(([name, title]) => [title, whole(buffer[name].cells), whole(buffer[name].rows)]));
  byId("cs-count").textContent = `(${whole(cs.count)})`;
  fill("cs", ["", "minimum", "mean", "maximum"], cs.count ? [["rows in a cell", ...cs.rows.map(brief)], ["variance", ...cs.variance.map(brief)]] : []);
}

function show(status, model) {
  showPace(status);
  showSettings(status);
  const view = JSON.stringify([status.round, model]);
  if (status.clusters && view !== drawn) {
    drawn = view;
    byId("scan").hidden = false;
    for (const part of [showModels, showClusters, showBuffer]) part(status);
  }
}

async function follow() {
  for (let more = {}; ; more = { wait: 1 }) {
    const model = Math.max(byId("model").selectedIndex, 0);
    let status;
    try {
      status = await (await fetch(address("status", { model, ...more }))).json();
    } catch {
      byId("stage").textContent = "Ended.";
      byId("state").textContent = "The job no longer answers. Its terminal or log says how it ended.";
      return document.querySelectorAll("button").forEach((button) => (button.disabled = true));
    }
    // Drawing takes a while, and the next request must be under way before the job can end.
    setTimeout(show, 20, status, model);
    if (status.state === "ended") return;
  }
}

async function act(action, body = {}) {
  const reply = await fetch(address(action), { method: "POST", body: JSON.stringify(body) }).catch(() => null);
  say(reply?.ok ? "" : reply ? await reply.text() : "The job no longer answers.");
  if (!reply?.ok) byId("message").scrollIntoView({ block: "center" });
  return reply?.ok;
}

for (const action of ["suspend", "resume", "stop"]) byId(action).onclick = () => act(action);
byId("settings").oninput = (event) => edited.add(event.target.name);
byId("settings").onsubmit = async (event) => {
  event.preventDefault();
  const values = [...edited].map((name) => [name, byId("settings").elements[name].value || null]);
  if (await act("settings", Object.fromEntries(values))) edited.clear();
};
follow();
