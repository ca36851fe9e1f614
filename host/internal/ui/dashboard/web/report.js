// The report: one job that has ended, from the data in the page itself.

const job = JSON.parse(document.getElementById("data").textContent);
const draw = () => show("view", jobView(job));

document.title = `${job.name || job.id} · Hypha report`;
show("about", dotted("Job report", job.ended && moment(job.ended)));
followCursor(draw);
draw();
