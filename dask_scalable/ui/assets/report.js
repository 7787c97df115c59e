"use strict";

const data = JSON.parse(byId("data").textContent);
const COLUMNS_AT_FIRST = 6;

function drawHeatMap({ clusters, heat }) {
  const across = (pick) => clusters.map((_, row) => heat.map((stripe) => pick(stripe, row)));
  const room = byId("heat").parentElement.clientWidth;
  const longest = Math.max(...heat.flatMap((stripe) => stripe.texts.map((text) => text.length)));
  const hasValues = heat.length <= 26 && clusters.length <= 40;
  const [width, height] = hasValues ? [Math.min(7 * longest + 8, 48), 28] : [15, 15];
  const fitted = (text) => (heat.length > 12 && /^\d{4}-\d\d-/.test(text) ? text.slice(0, 7) : text);
  const label = (c) => `${c.cluster} (${(100 * c.share).toFixed(c.share < 0.1 ? 1 : 0)}%)`;
  const trace = {
    type: "heatmap",
    z: across((stripe, row) => stripe.effects[row]),
    text: across((stripe, row) => plain(fitted(stripe.texts[row]))),
    texttemplate: hasValues ? "%{text}" : "",
    hovertext: across((s, row) => `Cluster ${clusters[row].cluster}<br>${plain(s.name)}: ${plain(s.texts[row])}<br>Whole table: ${plain(s.table)}`),
    hoverinfo: "text",
    colorscale: [[0, "#2b6cb0"], [0.5, "#f7f7f7"], [1, "#c53030"]],
    textfont: { size: 11 },
    zmin: -2,
    zmax: 2,
    xgap: 1,
    ygap: 1,
    colorbar: { title: { text: "deviations", side: "right" }, thickness: 10, lenmode: "pixels", len: 150, y: 1, yanchor: "top", outlinewidth: 0 },
  };
  const ticks = (texts) => ({ tickvals: texts.map((_, n) => n), ticktext: texts, showgrid: false, ticks: "", ticklabeloverflow: "allow" });
  return draw("heat", [trace], {
    width: Math.max(Math.min(room, 220 + 130 * heat.length), 170 + width * heat.length),
    height: Math.max(170 + height * clusters.length, 320),
    xaxis: { ...ticks(heat.map((stripe) => plain(stripe.name, 26))), side: "top", tickangle: hasValues ? -35 : -90 },
    yaxis: { ...ticks(clusters.map(label)), autorange: "reversed" },
  });
}

function boxes(column, colours) {
  const traces = column.boxes.flatMap((box, row) => {
    if (!box) return [];
    const [lowerfence, q1, median, q3, upperfence] = box.map((value) => [value]);
    return { type: "box", orientation: "h", y: [row], lowerfence, q1, median, q3, upperfence, line: { color: colours[row], width: 1.5 }, width: 0.65, hoverinfo: "x" };
  });
  const table = column.boxes[0];
  const band = table && { type: "rect", yref: "paper", x0: table[1], x1: table[3], y0: 0, y1: 1, fillcolor: "#eef0f4", line: { width: 0 }, layer: "below" };
  const clock = column.is_clock ? { tickformat: "%H:%M", hoverformat: "%H:%M" } : {};
  return [traces, { shapes: band ? [band] : [], xaxis: { type: column.is_time ? "date" : column.is_log ? "log" : "linear", ...clock } }];
}

function bars(column) {
  const parts = column.bars.map((bar, n) => ({ ...bar, colour: ["#24466e", "#7fb3dc", "#d99a3d", "#f3dba0", "#4f8f7b", "#b5dcc4", "#9c5a7d"][n] }));
  if (column.rest) parts.push({ name: "all others", shares: column.rest, colour: "#dfe3ea" });
  if (column.missing) parts.push({ name: "(missing)", shares: column.missing, colour: "#8a8f98" });
  const traces = parts.map(({ name, shares, colour }) => ({
    type: "bar",
    orientation: "h",
    name: plain(name, 24),
    x: shares,
    hovertext: shares.map((share) => `${plain(name)}: ${(100 * share).toFixed(1)}%`),
    hoverinfo: "text",
    marker: { color: colour },
  }));
  return [traces, { barmode: "stack", showlegend: true, legend: { traceorder: "normal" }, xaxis: { tickformat: ".0%", range: [0, 1] } }];
}

function drawDistributions({ clusters, distributions }) {
  const choice = byId("column").value;
  const shown = choice === "first" ? distributions.slice(0, clusters.length > 40 ? 2 : COLUMNS_AT_FIRST) : choice === "all" ? distributions : [distributions[choice]];
  const names = ["whole table", ...clusters.map((c) => String(c.cluster))];
  const colours = ["#5b6577", ...clusters.map((c) => colourOf(c.cluster))];
  byId("distributions").querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.purge(chart));
  byId("distributions").replaceChildren();
  const places = shown.map((column) => {
    const place = element("div", "", byId("distributions"));
    element("small", ` the clusters explain ${Math.round(100 * column.explained)}% of it`, element("h3", column.name, place));
    return element("div", "", place);
  });
  return shown.map((column, n) => {
    const [traces, layout] = column.boxes ? boxes(column, colours) : bars(column);
    const yaxis = { tickvals: names.map((_, row) => row), ticktext: names, range: [names.length - 0.4, -0.6], showgrid: false, ticklabelstandoff: 6 };
    return draw(places[n], traces, { ...layout, yaxis, height: Math.max(50 + names.length * (names.length > 25 ? 14 : 22), 180) });
  });
}

function offerColumns({ distributions }) {
  const offer = (text, value) => Object.assign(element("option", text, byId("column")), { value });
  offer("the most telling columns", "first");
  if (distributions.length <= 40) offer("all columns", "all");
  distributions.forEach((column, n) => offer(column.name, n));
  byId("column").onchange = () => drawDistributions(data);
}

// The first view is that in which the two nearest centres are furthest apart.
function offerViews({ map }) {
  const views = map.centres.length > 2 ? [[0, 1], [0, 2], [1, 2]] : [[0, 1]];
  const nearest = ([a, b]) => {
    const [x, y] = [map.centres[a], map.centres[b]];
    return Math.min(...x.flatMap((_, i) => x.slice(0, i).map((_, j) => Math.hypot(x[i] - x[j], y[i] - y[j]))));
  };
  if (map.centres[0].length > 2 && map.centres[0].length <= 12) views.sort((a, b) => nearest(b) - nearest(a));
  const name = (axis) => map.axes[axis][0]?.[0] ?? "nothing";
  for (const view of views) element("option", `mainly ${name(view[0])} against ${name(view[1])}`, byId("view")).value = view.join();
  byId("view").onchange = () => drawMap(data);
}

function drawMap({ clusters, map }) {
  const { rows, label } = map;
  const [across, up] = byId("view").value.split(",").map(Number);
  const [x, y] = [map.places[across], map.places[up]];
  const largest = Math.max(...rows);
  const cells = {
    x,
    y,
    mode: "markers",
    marker: { color: label.map(colourOf), size: rows.map((n) => 3 + (largest > 1 ? 11 : 4) * Math.sqrt(n / largest)), opacity: 0.55, line: { width: 0 } },
    hovertext: rows.map((n, i) => `Cluster ${label[i]}: ${whole(n)} like ${n === 1 ? "row" : "rows"}`),
    hoverinfo: "text",
  };
  const isCrowded = clusters.length > 30;
  const centres = {
    x: map.centres[across],
    y: map.centres[up],
    mode: "markers+text",
    text: clusters.map((c) => String(c.cluster)),
    textfont: { size: isCrowded ? 9 : 12 },
    marker: { size: isCrowded ? 16 : 24, color: "white", opacity: 0.92, line: { width: 2, color: clusters.map((c) => colourOf(c.cluster)) } },
    hovertext: clusters.map((c) => `Cluster ${c.cluster}: ${plain(c.description)}`),
    hoverinfo: "text",
  };
  const axis = (n) => {
    const [low, high] = [Math.min(map.reach[n][0], ...map.centres[n]), Math.max(map.reach[n][1], ...map.centres[n])];
    const text = map.axes[n].map(([name, rises]) => `${rises ? "more" : "less"} ${plain(name, 28)}`).join(", ");
    const margin = 0.08 * (high - low) || 1;
    return { title: { text: text && `${text} \u2192` }, range: [low - margin, high + margin], showticklabels: false };
  };
  return draw("map", [cells, centres], { height: 560, uirevision: byId("view").value, xaxis: axis(across), yaxis: axis(up) });
}

function drawModels({ models, chosen }) {
  const titles = { silhouette: "Silhouette: higher is better", error: "Mean squared error", bic: "BIC: lower is better" };
  const names = [...new Set(models.map((model) => model.name))];
  const measures = Object.keys(titles).filter((measure) => models.some((model) => model[measure] !== null));
  const places = measures.map(() => element("div", "", byId("models")));
  return measures.map((measure, place) => {
    const traces = names.map((name, n) => {
      const own = models.filter((model) => model.name === name && model[measure] !== null);
      const size = own.map((model) => (model.model === chosen ? 15 : 6));
      return { name, x: own.map((model) => model.k), y: own.map((model) => model[measure]), mode: "lines+markers", line: { color: colourOf(n) }, marker: { size } };
    });
    return draw(places[place], traces, { title: titles[measure], showlegend: names.length > 1, xaxis: { title: { text: "K; the large dot is the model shown" }, tickformat: "d" } });
  });
}

function drawTests({ tests }) {
  const trace = { x: tests.map((test) => test.k), y: tests.map((test) => test.failing_tiles / (test.tiles || 1)), mode: "lines+markers", line: { color: PALETTE[0] } };
  return draw("tests", [trace], { title: "Tiles whose rows the mixture fails to predict", xaxis: { title: { text: "components" } }, yaxis: { tickformat: ".0%", rangemode: "tozero" } });
}

function drawAccuracy({ accuracy }) {
  const names = Object.keys(accuracy);
  const traces = Object.entries({ median: "median", p95: "95th percentile" }).map(([key, name], n) => ({
    type: "bar",
    name,
    x: names.map((own) => own.toUpperCase()),
    y: names.map((own) => accuracy[own][key]),
    marker: { color: [PALETTE[0], GREY][n] },
  }));
  return draw("accuracy", traces, { showlegend: true, yaxis: { tickformat: ".1%" } });
}

for (const row of document.querySelectorAll("[data-cluster]")) row.style.setProperty("--accent", colourOf(Number(row.dataset.cluster)));
if (data.map) [offerColumns, offerViews].forEach((offer) => offer(data));
const charts = {
  heat: drawHeatMap,
  distributions: drawDistributions,
  map: drawMap,
  models: drawModels,
  tests: drawTests,
  energy: ({ rounds }) => drawCourse([{ name: "", rounds }]),
  accuracy: drawAccuracy,
  ...(data.list && { list: drawList, centres: drawCentres }),
};
const drawing = Object.entries(charts).flatMap(([id, drawIt]) => (byId(id) ? drawIt(data) : []));
Promise.all(drawing).then(() => document.body.classList.add("drawn"));
