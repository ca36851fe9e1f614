// One job, as both the dashboard and the report show it.

const counted = (job) => (job.kind === "serve" ? "Requests" : "Samples");

function jobFigures(job) {
  const { test_accuracy: accuracy, test_loss: testLoss, loss } = job.metrics ?? {};
  const took = job.ended && Math.max((new Date(job.ended) - new Date(job.created)) / 1000, 0);
  const moving = (t) => [bytes(t.bytes), `of ${bytes(t.bytes + t.bytes_left)}${t.seconds_left ? `, ${duration(Math.ceil(t.seconds_left))} left` : ""}`];
  const figures = [
    job.overall_utilisation > 0 && ["Time computing", percent(job.overall_utilisation), "of the whole job"],
    job.total_bytes > 0 && ["Traffic", bytes(job.total_bytes)],
    job.loading && ["Loading", ...moving(job.loading)],
    job.saving && ["Saving", ...moving(job.saving)],
    job.total_rounds > 0 && ["Round", whole(job.rounds), `of ${whole(job.total_rounds)}`],
    job.tasks && [job.kind === "serve" ? "Replicas ready" : "Tasks done", whole(job.tasks.done), `of ${whole(job.tasks.total)}`],
    job.samples > 0 && [counted(job), compact(job.samples), job.total_samples > 0 && `of ${compact(job.total_samples)}`],
    testLoss != null ? ["Held-out loss", figure(testLoss)] : loss != null && ["Loss", figure(loss)],
    accuracy != null && ["Held-out accuracy", accuracy <= 1 ? `${(100 * accuracy).toFixed(1)}%` : figure(accuracy)],
    job.rounds > 0 && ["Computing in rounds", percent(job.utilisation)],
    job.rounds > 0 && ["Updates sent", bytes(job.update_bytes)],
    job.seconds_left > 0 && ["Time left", duration(Math.ceil(job.seconds_left))],
    job.ended && ["Took", duration(took)],
  ];
  return html("dl", { class: "figures" }, figures.filter(Boolean).map(([name, value, of]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value, of && html("small", {}, ` ${of}`)))));
}

function workersCard(job) {
  return card("Workers", null, table("Workers", job.workers, [
    ["Peer", (w) => hostName(w)],
    ["Role", (w) => w.role],
    ["Lease", (w) => badge(w.active ? "leased" : "released")],
    ["Price/h", (w) => price(w.price), "number"],
    [counted(job), (w) => (w.samples ? whole(w.samples) : "–"), "number"],
  ], "No worker is leased."));
}

function offersCard(job) {
  return card("Offers", note("in the last auction"), table("Offers", job.offers, [
    ["Peer", (o) => hostName(o)],
    ["Role", (o) => o.role],
    ["Outcome", (o) => badge(o.accepted ? "accepted" : "declined")],
    ["Price/h", (o) => price(o.price), "number"],
    ["Resources", (o) => resources(o.resources)],
  ], "No worker made an offer."));
}

// Each part has a place of its own, so that one that appears moves no other's focus.
function jobView(job) {
  const [done, total] = job.total_samples ? [job.samples, job.total_samples] : [job.tasks?.done, job.tasks?.total];
  const charts = [...groupCurves(job.curves)].map(([metric, series]) => lineChart(metric, series, job.total_rounds ?? 0));
  const why = { placing: ["warn", "Waiting"], failed: ["bad", "Failed"] }[job.state] ?? ["", "Note"];
  return html("article", { id: "job" },
    html("div", { class: "title" },
      html("h2", {}, job.name || job.id), badge(job.state),
      note(dotted(job.kind, job.dataset, job.id, moment(job.created)))),
    html("div", { class: "stack" },
      total > 0 && html("progress", { value: done, max: total, "aria-label": "Progress" }),
      job.reason && notice(why[0], [html("b", {}, `${why[1]}: `), job.reason]),
      ...(job.warnings ?? []).map((text) => notice("warn", [html("b", {}, "Warning: "), text])),
      job.url && note("Serving at ", html("code", {}, job.url)),
      job.checkpoint && note("The model is in ", html("code", {}, job.checkpoint))),
    jobFigures(job),
    html("div", { class: "grid" }, charts),
    html("div", { class: "stack" },
      job.timeline.rows.length > 0 && timelineChart(job.timeline),
      job.coverage?.length > 0 && coverageChart(job.coverage, job.epoch)),
    html("div", { class: "grid" }, workersCard(job), offersCard(job)));
}
