// The dashboard: the host, and the one job that the address's fragment names.

const refreshEvery = 1000;
const retryEvery = 5000;
const datasetsEvery = 15000;

const seen = { host: null, job: null, catalog: null, offline: false };

function jobList({ rows, total }) {
  return html("nav", { "aria-label": "Jobs" }, total > 1 && [
    rows.map((job) => html("a", { href: `#${job.id}`, "aria-current": job.id === seen.job?.id ? "true" : null },
      html("span", { class: "name" }, job.name || job.id), badge(job.state))),
    total > rows.length && note(`and ${whole(total - rows.length)} older`),
  ]);
}

function peersCard(peers) {
  return card("Peers", note(`${whole(peers.total)} connected`), table("Peers", peers, [
    ["Peer", (p) => hostName(p)],
    ["Link", (p) => badge(p.relayed ? "relayed" : "direct")],
    ["Round trip", (p) => (p.rtt_ns ? duration(p.rtt_ns / 1e9) : "–"), "number"],
    ["Roles", (p) => p.roles.join(", ")],
    ["Labels", (p) => Object.entries(p.labels ?? {}).map((pair) => pair.join("=")).join(", "), "text"],
    ["Address", (p) => html("code", {}, p.addr)],
  ], "No other host is connected."));
}

function leasesCard(leases, worker) {
  return card("Leases", worker && note(`free: ${resources(worker.free)}, of ${resources(worker.total)}`), table("Leases", leases, [
    ["Job", (l) => l.name || l.job, "text"],
    ["Role", (l) => l.role],
    ["State", (l) => badge(l.state)],
    ["Price/h", (l) => price(l.price), "number"],
    ["Resources", (l) => resources(l.resources)],
    ["Scheduler", (l) => peerName(l.scheduler, l.scheduler_name)],
  ], worker ? "Nothing is leased from this host." : "This host is not a worker. The leases that its jobs hold are under each job's workers."));
}

function pluginsCard(plugins) {
  return card("Plugins", null,
    plugins.rows.map((p) => p.error != null && notice("bad", [html("b", {}, `${p.name}: `), p.error])),
    table("Plugins", plugins, [
      ["Name", (p) => p.name, "text"],
      ["Health", (p) => badge(p.health)],
      ["Kind", (p) => dotted(p.kind || "unknown", !p.stock && p.runtime)],
      ["Version", (p) => html("span", { title: p.checksum }, dotted(p.version, p.checksum?.slice(7, 15)) || "–"), "text"],
      ["Calls", (p) => whole(p.calls), "number"],
      ["Failed", (p) => whole(p.failures), "number"],
      ["Mean", (p) => (p.calls ? duration(p.latency_seconds) : "–"), "number"],
    ], "This host's roles need no plugins."));
}

function rejectionsCard(plugins) {
  const rows = plugins.rows.flatMap((p) => (p.rejections ?? []).map((r) => ({ ...r, plugin: p.name })));
  rows.sort((a, b) => new Date(b.time) - new Date(a.time));
  return rows.length > 0 && card("Rejections", note("each plugin's latest"), table("Rejections", { rows, total: rows.length }, [
    ["Plugin", (r) => r.plugin, "text"],
    ["When", (r) => moment(r.time)],
    ["What", (r) => r.what, "text"],
    ["Reason", (r) => r.reason, "text"],
  ], ""));
}

function datasetsCard(catalog) {
  return card("Datasets", catalog?.incomplete && note("the lookup did not finish"), !catalog ? note("Looking…") : table("Datasets", catalog.datasets, [
    ["Name", (d) => d.name, "text"],
    ["Rows", (d) => whole(d.rows), "number"],
    ["Held out", (d) => whole(d.test_rows), "number"],
    ["Size", (d) => bytes(d.size), "number"],
    ["Replicas", (d) => whole(d.replicas?.length ?? 0), "number"],
  ], "No data node serves a dataset."));
}

function draw() {
  const { host, job, catalog, offline } = seen;
  show("link", badge(offline ? "offline" : "live"));
  if (!host) return;
  const { status } = host;
  const where = job?.out ? ` A job that has ended leaves report.html in ${job.out}.` : "";
  document.title = dotted(job?.name, "Hypha");
  show("about", hostName(status), " · ", dotted(status.roles.join(", "), `${status.network} network`));
  show("view",
    html("div", { class: "stack" },
      offline && notice("warn", `The host has stopped answering, so this is the last that it said.${where}`),
      status.warnings?.map((text) => notice("warn", text))),
    jobList(host.jobs),
    job ? jobView(job) : html("div", {}, status.roles.includes("scheduler") &&
      notice("", ["No jobs yet. Start one with ", html("code", {}, "hypha job run JOB.toml"), "."])),
    html("div", { class: "title" }, html("h2", {}, "This host")),
    html("div", { class: "grid" }, peersCard(host.peers), leasesCard(host.leases, status.worker), pluginsCard(host.plugins), datasetsCard(catalog), rejectionsCard(host.plugins)));
}

async function ask(route) {
  const response = await fetch(`api/${route}`, { signal: AbortSignal.timeout(30000) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// chosenJob stays with the job that is shown, so the page never changes under its reader.
function chosenJob(jobs) {
  const find = (id) => jobs.find((job) => job.id === id);
  return find(location.hash.slice(1)) ?? find(seen.job?.id) ?? jobs[0];
}

let latest = 0;

async function refresh() {
  const mine = ++latest;
  let news;
  try {
    const host = await ask("host");
    const chosen = chosenJob(host.jobs.rows);
    const settled = seen.job?.ended && seen.job.id === chosen?.id && seen.job.state === chosen.state;
    news = { host, offline: false, job: settled ? seen.job : chosen && (await ask(`job?id=${encodeURIComponent(chosen.id)}`)) };
  } catch {
    news = { offline: true };
  }
  if (mine !== latest) return;
  Object.assign(seen, news);
  draw();
}

async function refreshDatasets() {
  if (!seen.offline) seen.catalog = await ask("datasets").catch(() => seen.catalog);
}

// repeat never overlaps a step with itself, and rests while the tab is hidden.
async function repeat(step, pause) {
  for (;;) {
    if (document.hidden) await new Promise((shown) => document.addEventListener("visibilitychange", shown, { once: true }));
    await step().catch(reportError);
    await new Promise((done) => setTimeout(done, pause()));
  }
}

addEventListener("hashchange", refresh);
followCursor(draw);
repeat(refresh, () => (seen.offline ? retryEvery : refreshEvery));
repeat(refreshDatasets, () => datasetsEvery);
