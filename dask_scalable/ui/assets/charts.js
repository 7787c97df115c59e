// What both pages' charts share.
"use strict";

const PALETTE = ["#3b73b9", "#e8822a", "#3a9a58", "#d0453f", "#8a63b8", "#8c6248", "#d264a6", "#1f9fb0", "#9a9a20", "#5b6577"];
const GREY = "#aab2c0";

const byId = (id) => document.getElementById(id);
const whole = (number) => Math.round(number).toLocaleString("en-US");
const brief = (number) => (number === null || number === undefined ? "" : Number(number.toPrecision(4)).toString());

// Beyond the palette, steps of the golden angle keep neighbours apart.
const colourOf = (n) => PALETTE[n] ?? `hsl(${Math.round(n * 137.508) % 360}, ${45 + (n % 3) * 12}%, ${36 + (n % 4) * 5}%)`;

// Plotly reads tags and entities in its labels, so a table's text must be escaped for it too.
function plain(text, most = 200) {
  const cut = text.length > most ? `${text.slice(0, most - 1)}\u2026` : text;
  return cut.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function element(tag, text, parent) {
  const made = Object.assign(document.createElement(tag), { textContent: text });
  return parent ? parent.appendChild(made) : made;
}

function draw(target, traces, layout) {
  const axis = { automargin: true, zeroline: false, gridcolor: "#eceff4" };
  return Plotly.react(
    target,
    traces,
    {
      height: 290,
      margin: { l: 10, r: 10, t: layout.title ? 36 : 10, b: 10 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#1d2433" },
      showlegend: false,
      uirevision: "kept",
      ...layout,
      title: { text: layout.title ?? "", x: 0, xref: "paper", font: { size: 14 } },
      xaxis: { ...axis, ...layout.xaxis },
      yaxis: { ...axis, ...layout.yaxis },
    },
    { responsive: !layout.width, displaylogo: false, modeBarButtons: [["toImage", "autoScale2d"]] },
  );
}

// Each of `series` has a name and its rounds.
function drawCourse(series) {
  const titles = { energy: "Energy: mean squared error", movement: "Movement of the centres, in cluster radii" };
  for (const [measure, title] of Object.entries(titles)) {
    const traces = series.map(({ name, rounds }, n) => ({
      name,
      x: rounds.map((round) => round.rows),
      y: rounds.map((round) => round[measure]),
      mode: "lines+markers",
      line: { color: colourOf(n) },
    }));
    draw(measure, traces, {
      title,
      showlegend: series.length > 1 && series.length <= 12,
      xaxis: { title: { text: "rows read, by round" }, rangemode: "tozero" },
      yaxis: { rangemode: "tozero" },
    });
  }
}
