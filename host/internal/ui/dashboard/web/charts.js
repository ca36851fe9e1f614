// The drawings. Positions are percentages, so they fit any width with no
// measuring, and their text keeps its size.

const at = (n) => `${n.toFixed(2)}%`;

// axis maps [low, high] to [0, 100], and finds round values to mark on it.
function axis(low, high, { marks, least = 0, widen = false }) {
  if (high - low <= Math.abs(high) * 1e-9) [low, high] = [low, low + (Math.abs(low) || 1)];
  // Marks any closer than a thousandth of their value would print alike.
  const rough = Math.max(high / marks - low / marks, least, Math.abs(high) / 1000, 1e-300);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * ([1, 2, 5].find((n) => n * unit >= rough) ?? 10);
  if (widen) [low, high] = [Math.floor(low / step) * step, Math.ceil(high / step) * step];
  const ticks = [];
  for (let n = Math.ceil(low / step - 1e-9); n * step <= high + step * 1e-9 && ticks.length < 12; n++) ticks.push(n * step + 0);
  return { ticks, place: (v) => 100 * ((v - low) / (high - low)) || 0 };
}

function legend(entries) {
  return html("ul", { class: "legend" }, entries.map(([kind, ...text]) => html("li", {}, html("i", { class: kind }), text)));
}

// groupCurves puts a metric, its held-out twin and its baseline on one chart.
function groupCurves(curves) {
  const charts = new Map();
  for (const { name, points } of curves) {
    const [, test, baseline, metric] = name.match(/^(test_(baseline_)?)?(.*)$/s);
    const kind = baseline ? "baseline" : test ? "held-out" : "train";
    charts.set(metric, [...(charts.get(metric) ?? []), { kind, points }]);
  }
  return charts;
}

// The round that the reader points at, on every chart, or null for the latest.
let cursor = null;

const nearest = (points, round) => points.reduce((a, b) => (Math.abs(b[0] - round) < Math.abs(a[0] - round) ? b : a));

function lineChart(metric, series, rounds) {
  const all = series.flatMap((s) => s.points);
  const last = Math.max(...all.map((p) => p[0]));
  // The score of the untrained model would flatten all that follows, so in time it goes off the chart.
  const values = all.filter(([round]) => round > 0 || last < 10 || all.length < 5).map((p) => p[1]);
  const span = Math.max(rounds, last, 1);
  const x = axis(0, span, { marks: 6, least: 1 });
  const y = axis(Math.min(...values), Math.max(...values), { marks: 5, widen: true });
  const down = (v) => 100 - y.place(v);
  const dot = (kind, r, [round, value]) => Math.abs(down(value) - 50) < 51 &&
    svg("circle", { class: kind, r, cx: at(x.place(round)), cy: at(down(value)) });
  const read = (s) => (cursor == null ? s.points.at(-1) : nearest(s.points, cursor));
  const shown = cursor == null ? last : nearest(all, cursor)[0];
  const plot = svg("svg", {},
    y.ticks.map((v) => [
      svg("line", { class: "rule", x2: "100%", y1: at(down(v)), y2: at(down(v)) }),
      svg("text", { x: -8, y: at(down(v)), dy: 4, "text-anchor": "end" }, figure(v)),
    ]),
    x.ticks.map((v) => svg("text", { x: at(x.place(v)), y: "100%", dy: 18, "text-anchor": "middle" }, compact(v))),
    svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, series.map((s) =>
      svg("polyline", { class: s.kind, points: s.points.map(([r, v]) => `${x.place(r).toFixed(2)},${down(v).toFixed(2)}`).join(" ") }))),
    series.map((s) => s.kind === "held-out" && s.points.length <= 40 && s.points.map((p) => dot(s.kind, 2.5, p))),
    cursor != null && svg("line", { class: "cursor", x1: at(x.place(shown)), x2: at(x.place(shown)), y2: "100%" }),
    series.map((s) => s.kind !== "baseline" && dot(s.kind, 4, read(s))));
  const readings = series.map((s) => [s.kind, `${s.kind} `, html("b", {}, figure(read(s)[1]))]);
  return card(metric, legend([...readings, ["none", `round ${whole(shown)}`]]),
    html("div", {
      class: "plot", tabindex: 0, role: "slider", "data-span": span, "aria-label": `${metric} by round`,
      "aria-valuemin": 0, "aria-valuemax": last, "aria-valuenow": shown,
      "aria-valuetext": `round ${shown}: ${series.map((s) => `${s.kind} ${figure(read(s)[1])}`).join(", ")}`,
    }, plot));
}

// followCursor lets the pointer and the arrow keys read values off the curves.
function followCursor(redraw) {
  const move = (round) => {
    if (round === cursor) return;
    cursor = round;
    redraw();
  };
  const point = (event) => {
    const plot = event.target.closest?.(".plot");
    const box = plot?.firstChild.getBoundingClientRect();
    move(plot ? Math.round((plot.dataset.span * (event.clientX - box.left)) / box.width) : null);
  };
  addEventListener("pointermove", point);
  addEventListener("pointerdown", point);
  addEventListener("focusout", () => move(null));
  addEventListener("keydown", (event) => {
    if (!event.target.matches?.(".plot") || event.altKey || event.metaKey) return;
    const last = Number(event.target.ariaValueMax);
    const from = cursor ?? last;
    const step = Math.ceil(last / 100);
    const to = { ArrowLeft: from - step, ArrowRight: from + step, Home: 0, End: last }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    move(Math.min(Math.max(to, 0), last));
  });
}

// A turn's times are seconds before the timeline's end.
function timelineChart({ rows, total }) {
  const turns = rows.flatMap((lane) => lane.turns);
  const x = axis(0, Math.max(...turns.map((t) => t.began), 0.001), { marks: 4 });
  const pitch = rows.length > 12 ? 16 : 26;
  const lanes = rows.map((lane, row) => {
    const bar = (kind, turn, from, to, inset = 0) => from > to && svg("rect", {
      class: kind, x: at(100 - x.place(from)), width: at(x.place(from - to)), y: row * pitch + 3 + inset, height: pitch - 6 - 2 * inset, rx: 2,
    }, svg("title", {}, `Round ${turn.round}, ${plural(turn.samples, "sample")}: ${kind} for ${duration(from - to)}`));
    // Sending is drawn last and thinner, since with fragments it overlaps the next turn.
    return [
      svg("text", { class: "mono", x: -8, y: (row + 0.5) * pitch + 4, "text-anchor": "end" }, lane.name ? clipName(lane.name) : shortPeer(lane.peer_id)),
      lane.turns.map((t, i) => bar("waiting", t, t.arrived, lane.turns[i + 1]?.began ?? t.arrived, pitch / 8)),
      lane.turns.map((t) => bar("computing", t, t.began, t.sent)),
      lane.turns.map((t) => bar("sending", t, t.sent, t.arrived, pitch / 8)),
    ];
  });
  const height = rows.length * pitch;
  const rounds = turns.map((t) => t.round);
  const range = `rounds ${Math.min(...rounds)}–${Math.max(...rounds)}`;
  return card("Timeline", legend([...["computing", "sending", "waiting"].map((kind) => [kind, kind]), ["none", range]]),
    html("div", { class: "lanes" }, svg("svg", { height, role: "img", "aria-label": `What each trainer did in ${range}` },
      x.ticks.map((v) => [
        svg("line", { class: "rule", x1: at(100 - x.place(v)), x2: at(100 - x.place(v)), y2: height }),
        svg("text", { x: at(100 - x.place(v)), y: height + 16, "text-anchor": "middle" }, v ? `−${figure(v)} s` : "0"),
      ]),
      lanes)),
    total > rows.length && note(`${rows.length} of ${whole(total)} trainers.`));
}

function coverageChart(cells, epoch) {
  const sum = (field) => cells.reduce((n, cell) => n + cell[field], 0);
  const [rows, used, assigned] = [sum("rows"), sum("used"), sum("assigned")];
  const columns = Math.min(cells.length, 40);
  const part = (kind, i, from, size) => size > 0 && svg("rect", {
    class: kind, x: (i % columns) + from, width: size, y: Math.floor(i / columns), height: 1,
  });
  const lines = Math.ceil(cells.length / columns);
  const shares = [["used", used], ["assigned", assigned], ["available", rows - used - assigned]];
  return card("Slice coverage", legend([...shares.map(([kind, n]) => [kind, `${kind} `, html("b", {}, percent(n / rows))]), ["none", `epoch ${epoch + 1}`]]),
    svg("svg", {
      class: "cells", height: 14 + 14 * lines, viewBox: `0 0 ${columns} ${lines}`, preserveAspectRatio: "none",
      role: "img", "aria-label": `${whole(used)} of ${whole(rows)} rows are used in epoch ${epoch + 1}`,
    }, cells.map((cell, i) => svg("g", {},
      svg("title", {}, `${plural(cell.rows, "row")}: ${whole(cell.used)} used, ${whole(cell.assigned)} assigned`),
      part("available", i, 0, 1),
      part("used", i, 0, cell.used / cell.rows),
      part("assigned", i, cell.used / cell.rows, cell.assigned / cell.rows),
      part("frame", i, 0, 1)))));
}
