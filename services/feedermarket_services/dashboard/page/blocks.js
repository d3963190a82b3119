// Draws the blocks of feedermarket_core/views/blocks.py. Text goes in as text alone.

const CONFIG = {
  displaylogo: false,
  responsive: true,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  toImageButtonOptions: { format: "svg" },
};
const LAYOUT = {
  font: { family: "system-ui, sans-serif", size: 12 },
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", tracegroupgap: 0 },
  showlegend: true,
  uirevision: true,
};
const MARK = "#D55E00";

// Plotly reads tags and entities in its labels.
const plain = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// `old` is the card that this one replaces. A list that the user has opened stays open.
function remarks(block, old) {
  const paragraphs = (texts) => texts.map((text) => element("p", {}, text));
  const card = element("section", { id: `card-${block.key}`, className: `wide ${block.tone}` }, ...paragraphs(block.shown));
  const open = old?.querySelector("details")?.open ?? false;
  if (block.folded.length) card.append(element("details", { open }, element("summary", {}, block.folded_label), ...paragraphs(block.folded)));
  return card;
}

// A link such as "#kind=offer" picks that value on this page. Any other opens in a new tab.
function link(href, text, pick) {
  if (!href.startsWith("#")) return element("a", { href, target: "_blank" }, text);
  const [[key, value]] = new URLSearchParams(href.slice(1));
  return element("button", { className: "link", ariaExpanded: value === "", onclick: () => pick(key, value) }, text);
}

function table(block, pick) {
  const isNumber = (column) => column >= (block.numbers_from ?? Infinity) && column < (block.numbers_to ?? Infinity);
  const kind = (column) => ({ className: isNumber(column) ? "number" : "" });
  const head = element("tr", {}, ...block.columns.map((text, column) => element("th", kind(column), text)));
  const rows = block.rows.map((row, at) => {
    const first = block.links.length ? link(block.links[at], row[0], pick) : row[0];
    const rest = row.slice(1).map((text, column) => element("td", kind(column + 1), text));
    return element("tr", {}, element(block.columns.length ? "td" : "th", {}, first), ...rest);
  });
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows));
}

function traces(block, series) {
  const { y, low, colour, style } = series;
  const x = series.x ?? y.map((_, at) => at);
  const text = (series.x ? series.labels : block.x.names.slice(0, y.length)).map(plain);
  const common = { name: plain(series.name), hovertext: text, hovertemplate: "%{hovertext}: %{y:.5~r}" };
  if (style === "bar") {
    const size = y.map((top, at) => top - (low?.[at] ?? 0));
    const along = block.sideways ? { orientation: "h", x: size, y: x, hovertemplate: "%{customdata:.4~r}<extra></extra>" } : { x, y: size };
    return [{ ...common, ...along, type: "bar", base: low ?? 0, customdata: size, marker: { color: colour } }];
  }
  if (style === "band") {
    const edge = { x: [], y: [] };
    for (let start = 0, end = 0; start < y.length; start = ++end) {  // one closed shape for each stretch without a gap
      while (end < y.length && y[end] !== null) end++;
      const stretch = x.slice(start, end), back = [...stretch].reverse();
      edge.x.push(...stretch, ...back, null);
      edge.y.push(...stretch.map((at) => y[at]), ...back.map((at) => low[at]), null);
    }
    return [{ ...edge, name: common.name, mode: "lines", fill: "toself", fillcolor: `${colour}55`, line: { width: 1, color: `${colour}55` }, hoverinfo: "skip" }];
  }
  const mode = style === "points" || y.length === 1 ? "markers" : "lines";
  return [{ ...common, x, y, mode, marker: { color: colour }, line: { color: colour, width: series.x ? 1.3 : 2, dash: style === "points" ? "solid" : style } }];
}

// Plotly puts a legend that is too long for one line into columns, at the cost of the plot's height.
function legendRows(block, width) {
  const panels = [block, block.below ?? []].flat();
  const names = panels.flatMap((panel) => [...panel.series.map((series) => series.name), ...(panel.levels.length ? [panel.levels_name] : [])]);
  const widths = names.map((name) => 45 + 6.3 * name.length);  // in pixels, with the line's sample
  const room = width - 70;
  if (widths.reduce((sum, each) => sum + each) <= room) return 1;
  return Math.ceil(names.length / Math.max(Math.floor(room / Math.max(...widths)), 1));
}

// Values that differ only by a solver's accuracy are drawn as the constant that they are.
function rangeIfConstant(block) {
  const values = [...block.series.flatMap((series) => [...series.y, ...(series.low ?? [])]), ...block.levels].filter((value) => value !== null);
  const [low, high] = [values.reduce((a, b) => Math.min(a, b), Infinity), values.reduce((a, b) => Math.max(a, b), -Infinity)];
  const size = Math.max(Math.abs(high), 1);
  const hasBars = block.series.some((series) => series.style === "bar");
  return values.length && !block.log && !hasBars && high - low < 1e-6 * size ? { range: [low - 0.05 * size, high + 0.05 * size] } : {};
}

function chart(block, width) {
  const count = block.x.names.length;
  const named = {
    tickvals: block.x.ticks,
    ticktext: block.x.ticks.map((at) => plain(block.x.names[at])),
    range: block.sideways ? [count - 0.5, -0.5] : [-0.5, count - 0.5],
  };
  const along = { title: { text: plain(block.x.label) }, zeroline: false, automargin: true, ...(count ? named : {}) };
  const furthest = block.series.flatMap((series) => series.x ?? []).reduce((most, x) => Math.max(most, x), 0);
  const scale = block.log ? { type: "log", tickformat: "~g" } : { type: "linear", exponentformat: "none", separatethousands: true };
  const across = { title: { text: plain(block.y_label), standoff: 8 }, ...scale, automargin: true, nticks: 7, zerolinecolor: "#ccc" };
  const level = (name) => (height, at) => ({
    x: count ? [-0.5, count - 0.5] : [0, furthest || 1], y: [height, height], mode: "lines", line: { color: "#222", width: 1, dash: "dot" },
    name, showlegend: Boolean(name) && at === 0, legendgroup: "levels", hoverinfo: "skip",
  });
  const drawn = (panel) => [...panel.series.flatMap((series) => traces(block, series)), ...panel.levels.map(level(plain(panel.levels_name)))];
  const legendHeight = 19 * legendRows(block, width);
  const [xaxis, yaxis] = block.sideways ? [across, along] : [along, { ...across, ...rangeIfConstant(block) }];
  const layout = { ...structuredClone(LAYOUT), xaxis, yaxis, height: (count ? 230 : 280) + legendHeight, margin: { l: 56, r: 16, t: 12 + legendHeight, b: 42 }, showlegend: !block.sideways };
  if (!block.below) return [drawn(block), layout];
  const yaxis2 = { ...across, title: { ...across.title, text: plain(block.below.y_label) }, domain: [0, 0.38], nticks: 5 };
  const stacked = { ...layout, height: 380 + legendHeight, xaxis: { ...along, anchor: "y2" }, yaxis: { ...yaxis, domain: [0.44, 1] }, yaxis2 };
  return [[...drawn(block), ...drawn(block.below).map((trace) => ({ ...trace, yaxis: "y2" }))], stacked];
}

function drawing(block) {
  const { x, y, names, parent, value } = block;
  const size = names.length > 150 ? 7 : names.length > 40 ? 11 : 18;
  const crowded = block.marked_nodes.length > 8;
  const lines = (chosen, line, more) => {
    const ends = (along) => chosen.flatMap((at) => [along[parent[at]], along[at + 1], null]);
    return { x: ends(x), y: ends(y), mode: "lines", line, hoverinfo: "skip", ...more };
  };
  const nodes = (chosen, marker, more) => ({
    x: chosen.map((at) => x[at]), y: chosen.map((at) => y[at]), customdata: chosen, mode: "markers", marker, showlegend: false, hoverinfo: "skip", ...more,
  });
  const label = (at) => {
    if (!at) return `${plain(names[at])} (root)`;
    if (names.length > 40) return "";
    return (block.marked_nodes.includes(at) ? "   " : "") + plain(names[at]);  // the spaces clear the mark
  };
  const labelled = (chosen) => ({
    mode: "markers+text",
    text: chosen.map(label),
    textposition: chosen.map((at) => (!at ? "bottom center" : block.marked_nodes.includes(at) ? "middle right" : "top center")),
    hoverinfo: "text",
    hovertext: chosen.map((at) => `Node ${plain(names[at])}${value[at] === null ? "" : `: ${value[at].toPrecision(5)}`}`),
    cliponaxis: false,
  });
  const all = names.map((_, at) => at);
  const [known, blank] = [all.filter((at) => value[at] !== null), all.filter((at) => value[at] === null)];
  const [cmin, cmax] = block.value_range;
  const colorbar = { title: { text: plain(block.value_label), side: "right" }, thickness: 12 };
  const data = [
    lines(parent.map((_, at) => at), { color: "#999", width: 2 }, { showlegend: false }),
    lines(block.marked_lines, { color: MARK, width: 6 }, { name: "Thermal rating binds" }),
    nodes(blank, { size: size / 2, color: "#999" }, labelled(blank)),
    nodes(known, { size, color: known.map((at) => value[at]), colorscale: "Viridis", cmin, cmax, colorbar }, labelled(known)),
    nodes(block.marked_nodes, { size: size + (crowded ? 5 : 12), symbol: "diamond-open", color: MARK, line: { width: crowded ? 1.5 : 3 } }, { name: plain(block.marked_nodes_name), showlegend: true }),
    nodes([block.chosen], { size: size + 6, symbol: "circle-open", color: "#222", line: { width: 2 } }, { name: "Selected", showlegend: true }),
  ];
  const hidden = (along) => {
    const [low, high] = [Math.min(...along), Math.max(...along)];
    return { visible: false, range: [low - 0.08 * (high - low || 1), high + 0.15 * (high - low || 1)] };
  };
  return [data, { ...structuredClone(LAYOUT), xaxis: hidden(x), yaxis: hidden(y), height: 290, margin: { l: 10, r: 10, t: 26, b: 6 }, hovermode: "closest" }];
}

async function plot(card, block, step, pick) {
  const cursor = { type: "line", x0: step, x1: step, yref: "paper", y0: 0, y1: 1, line: { color: "#222", width: 1 } };
  const [shapes, content] = [block.x.is_time ? [cursor] : [], JSON.stringify(block)];
  const area = card.lastChild;
  if (card.content === content) return Plotly.relayout(area, { shapes });
  const [data, layout] = block.type === "Chart" ? chart(block, area.clientWidth) : drawing(block);
  await Plotly.react(area, data, { ...layout, shapes }, CONFIG);
  card.content = content;
  area.removeAllListeners("plotly_click");
  area.on("plotly_click", ({ points: [point] }) => {
    if (block.type === "Drawing") pick("node", block.names[point.customdata]);
    else if (block.x.is_time) pick("step", point.x);
  });
}

// A card that the last view had too is kept, so that moving the slider redraws little.
export async function draw(main, blocks, step, pick) {
  const old = new Map([...main.children].map((card) => [card.id, card]));
  const cards = blocks.map((block) => {
    if (block.type === "Text") return element("section", { className: `wide ${block.tone}` }, element("p", {}, block.text));
    if (block.type === "Remarks") return remarks(block, old.get(`card-${block.key}`));
    const card = old.get(`card-${block.key}`) ?? element("section", { id: `card-${block.key}` }, element("h2", {}), element("p", {}), element("div", {}));
    card.className = block.wide ? "wide" : "";
    card.style.gridRow = `span ${block.height ?? 1}`;
    const [title, lead] = card.children;
    title.textContent = block.title;
    Object.assign(lead, { textContent: block.lead ?? "", hidden: !block.lead });
    if (block.type === "Table") card.lastChild.replaceChildren(table(block, pick));
    return card;
  });
  for (const card of [...main.children].filter((child) => !cards.includes(child))) {
    if (card.content) Plotly.purge(card.lastChild);
    card.remove();
  }
  cards.forEach((card, at) => main.children[at] === card || main.insertBefore(card, main.children[at] ?? null));
  for (const [at, block] of blocks.entries()) {
    if (block.type === "Chart" || block.type === "Drawing") await plot(cards[at], block, step, pick);
  }
}
