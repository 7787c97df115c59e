// The list of a vector model's clusters, a page at a time, and the map of their centres.
"use strict";

const CLUSTERS_ON_A_PAGE = 50;
const ORDERS = {
  largest: (a, b) => b.rows - a.rows,
  smallest: (a, b) => a.rows - b.rows,
  tightest: (a, b) => (a.rows < 2) - (b.rows < 2) || a.spread - b.spread,
  widest: (a, b) => b.spread - a.spread,
};

function listRow(cluster) {
  const row = element("tr", "");
  row.style.setProperty("--accent", colourOf(cluster.number));
  element("span", cluster.number, element("td", "", row)).className = "chip";
  for (const text of [whole(cluster.rows), cluster.spread]) element("td", text, row);
  const details = element("details", "", Object.assign(element("td", "", row), { className: "left" }));
  element("summary", cluster.description, details);
  for (const text of cluster.nearest) element("p", text, details);
  for (const text of cluster.described) element("td", text, row);
  return row;
}

function drawList({ list }) {
  const clusters = list.map((cluster, number) => ({ ...cluster, number, text: [...cluster.nearest, ...cluster.described].join("\n").toLowerCase() }));
  let [found, start] = [clusters, 0];
  const show = (step) => {
    start += step;
    const page = found.slice(start, start + CLUSTERS_ON_A_PAGE);
    byId("list").replaceChildren(...page.map(listRow));
    byId("shown").textContent = page.length ? `${whole(start + 1)} to ${whole(start + page.length)} of ${whole(found.length)}` : "No cluster matches";
    byId("previous").disabled = start === 0;
    byId("next").disabled = start + page.length === found.length;
  };
  const search = () => {
    const wanted = byId("search").value.trim().toLowerCase();
    const isNamed = (cluster) => String(cluster.number) === wanted;
    found = clusters.filter((cluster) => isNamed(cluster) || cluster.text.includes(wanted));
    found.sort((a, b) => isNamed(b) - isNamed(a) || ORDERS[byId("order").value](a, b));
    show(-start);
  };
  byId("search").oninput = byId("order").onchange = search;
  byId("previous").onclick = () => show(-CLUSTERS_ON_A_PAGE);
  byId("next").onclick = () => show(CLUSTERS_ON_A_PAGE);
  search();
  return [];
}

async function drawCentres({ list, centres: { cluster, places } }) {
  const largest = list[cluster[0]].rows;
  const trace = {
    x: places[0],
    y: places[1],
    mode: "markers",
    marker: { color: cluster.map(colourOf), size: cluster.map((c) => 3 + 14 * Math.sqrt(list[c].rows / largest)), opacity: 0.65, line: { width: 0 } },
    hovertext: cluster.map((c) => `Cluster ${c}, ${whole(list[c].rows)} rows<br>${plain(list[c].description, 120)}`),
    hoverinfo: "text",
  };
  const chart = await draw("centres", [trace], { height: 560, xaxis: { showticklabels: false }, yaxis: { showticklabels: false } });
  chart.on("plotly_click", ({ points }) => {
    byId("search").value = cluster[points[0].pointIndex];
    byId("search").oninput();
    byId("clusters").scrollIntoView();
  });
}
