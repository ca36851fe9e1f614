package dashboard

import (
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

type family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func gauge(name, help string, labels ...string) family {
	return family{prometheus.NewDesc("hypha_"+name, help, labels, nil), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) family {
	return family{gauge(name, help, labels...).desc, prometheus.CounterValue}
}

// A job's figures are gauges, since it can return to a checkpoint. Its label is
// job_id, since Prometheus keeps "job" for the scrape.
var (
	peerCount      = gauge("peers", "Connected peers.", "link")
	recordCount    = gauge("dht_records", "DHT records held here.")
	panicCount     = counter("panics_total", "Calls that failed on a bug in the host.")
	leaseCount     = gauge("leases", "Leases that this worker has granted.", "state")
	workerCores    = gauge("worker_cpu_cores", "Cores that this worker sells.", "state")
	workerMemory   = gauge("worker_memory_bytes", "Memory that this worker sells.", "state")
	workerGPUs     = gauge("worker_gpus", "GPUs that this worker sells.", "state")
	pluginHealthy  = gauge("plugin_healthy", "0 if the plugin is failing, broken or stale, else 1.", "kind", "name")
	pluginCalls    = counter("plugin_calls_total", "Calls to the plugin's serving version.", "kind", "name")
	pluginFailures = counter("plugin_failures_total", "Calls that failed.", "kind", "name")
	pluginSeconds  = counter("plugin_call_seconds_total", "Time spent in calls.", "kind", "name")
	jobCount       = gauge("jobs", "Jobs that this scheduler knows.", "state")
	jobState       = gauge("job_state", "1 for the state that the job is in, else 0.", "job_id", "name", "state")
	jobWorkers     = gauge("job_workers", "Leases that the job holds.", "job_id", "name")
	jobSamples     = gauge("job_samples", "Samples counted so far.", "job_id", "name")
	jobRounds      = gauge("job_rounds", "Rounds closed so far.", "job_id", "name")
	jobUpdateBytes = gauge("job_update_bytes", "Deltas and updates sent, in both directions.", "job_id", "name")
	jobUtilisation = gauge("job_utilisation_ratio", "The share of trainers' time spent computing.", "job_id", "name")
	jobMetric      = gauge("job_metric", "The latest value of a metric that the job reports.", "job_id", "name", "metric")
)

// A serve job's figures start again when it is resumed.
var (
	serveReplicas = gauge("job_replicas_ready", "Replicas that are ready.", "job_id", "name")
	serveRequests = counter("job_requests_total", "Requests that were let in, and have ended.", "job_id", "name")
	serveErrors   = counter("job_request_errors_total", "Requests that got a status from 500, or whose reply was cut off.", "job_id", "name")
	serveRefused  = counter("job_requests_refused_total", "Requests that were refused for their key or their Host.", "job_id", "name")
	serveActive   = gauge("job_requests_active", "Requests in progress.", "job_id", "name")
	serveLatency  = gauge("job_request_latency_seconds", "Time until a reply begins.", "job_id", "name").desc
)

var jobStates = []scheduler.State{scheduler.Placing, scheduler.Running, scheduler.Succeeded, scheduler.Failed, scheduler.Cancelled}

func metricsHandler(read func() overview) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(read), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	// Two plugin folders can claim one name, and that must not cost the whole scrape.
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

// A collector reads the host at each scrape, so nothing is counted twice over.
type collector func() overview

// Describe names no families, since they depend on the host's roles and jobs.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (read collector) Collect(out chan<- prometheus.Metric) {
	o, s := read(), scrape(out)
	s.host(o)
	for _, p := range o.plugins {
		s.plugin(p)
	}
	for _, state := range jobStates {
		s.add(jobCount, count(o.jobs, func(j jobs.View) bool { return j.State == state }), string(state))
	}
	for _, job := range o.recentJobs() {
		s.job(job)
	}
}

type scrape chan<- prometheus.Metric

func (s scrape) add(f family, value float64, labels ...string) {
	for i, label := range labels {
		labels[i] = strings.ToValidUTF8(label, "\uFFFD") // a folder's name need not be
	}
	s <- prometheus.MustNewConstMetric(f.desc, f.kind, value, labels...)
}

func (s scrape) host(o overview) {
	links, leases := map[bool]float64{}, map[lease.State]float64{}
	for _, p := range o.peers {
		links[p.Relayed]++
	}
	s.add(peerCount, links[false], "direct")
	s.add(peerCount, links[true], "relayed")
	s.add(recordCount, float64(o.status.Records))
	s.add(panicCount, float64(o.status.Panics))
	w := o.status.Worker
	if w == nil {
		return
	}
	for _, l := range o.leases {
		leases[l.State]++
	}
	for _, state := range []lease.State{lease.Offered, lease.Active, lease.Stopping} {
		s.add(leaseCount, leases[state], string(state))
	}
	for state, r := range map[string]sdk.Resources{"free": w.Free, "leased": w.Total.Sub(w.Free)} {
		s.add(workerCores, r.CPU, state)
		s.add(workerMemory, float64(r.Memory), state)
		s.add(workerGPUs, float64(r.GPU), state)
	}
}

func (s scrape) plugin(p plugin.Info) {
	kind := string(p.Kind)
	s.add(pluginHealthy, oneIf(!p.Unwell()), kind, p.Name)
	s.add(pluginCalls, float64(p.Calls), kind, p.Name)
	s.add(pluginFailures, float64(p.Failures), kind, p.Name)
	s.add(pluginSeconds, p.Latency*float64(p.Calls), kind, p.Name)
}

func (s scrape) job(j jobs.View) {
	for _, state := range jobStates {
		s.add(jobState, oneIf(j.State == state), j.ID, j.Name, string(state))
	}
	s.add(jobWorkers, count(j.Workers, func(w scheduler.Worker) bool { return w.Active }), j.ID, j.Name)
	s.add(jobSamples, float64(j.Samples), j.ID, j.Name)
	for name, value := range j.Metrics {
		s.add(jobMetric, value, j.ID, j.Name, name)
	}
	if j.Training != nil {
		s.add(jobRounds, float64(j.Rounds), j.ID, j.Name)
		s.add(jobUpdateBytes, float64(j.UpdateBytes), j.ID, j.Name)
		s.add(jobUtilisation, j.Utilisation, j.ID, j.Name)
	}
	if j.Requests != nil && j.Tasks != nil {
		s.service(j)
	}
}

func (s scrape) service(j jobs.View) {
	r, labels := j.Requests, []string{j.ID, strings.ToValidUTF8(j.Name, "\uFFFD")}
	s.add(serveReplicas, float64(j.Tasks.Done), labels...)
	s.add(serveRequests, float64(r.Total), labels...)
	s.add(serveErrors, float64(r.Errors), labels...)
	s.add(serveRefused, float64(r.Refused), labels...)
	s.add(serveActive, float64(r.Active), labels...)
	quantiles := map[float64]float64{0.5: r.Latency.P50, 0.95: r.Latency.P95, 0.99: r.Latency.P99}
	s <- prometheus.MustNewConstSummary(serveLatency, uint64(r.Total), r.Latency.Sum, quantiles, labels...)
}

func count[T any](all []T, wanted func(T) bool) (n float64) {
	for _, v := range all {
		n += oneIf(wanted(v))
	}
	return n
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
