package dashboard

import (
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/sdk"
)

func TestAddressWithoutAHostIsLoopback(t *testing.T) {
	for addr, want := range map[string]string{
		"8080": "127.0.0.1:8080", ":8080": "127.0.0.1:8080", "0.0.0.0:80": "0.0.0.0:80", "[::1]:0": "[::1]:0",
		"localhost": "", "70000": "", ":": "", "::1": "", "http://localhost:80": "",
	} {
		if got, err := complete(addr); got != want || (err != nil) != (want == "") {
			t.Errorf("%q gives %q, %v; want %q", addr, got, err, want)
		}
	}
}

func TestLongHistoryIsThinnedButKeepsItsEndsAndSpikes(t *testing.T) {
	for _, rounds := range []int{maxPoints, maxPoints + 1, 2*maxPoints - 2, 100_000} {
		history := make([]round.Point, rounds)
		for i := range history {
			history[i] = round.Point{Round: i, Metrics: map[string]float64{"loss": math.Sin(float64(i))}}
		}
		history[77].Metrics["loss"], history[301].Metrics["loss"] = 50, -50
		points := curves(history)[0].Points
		if len(points) > maxPoints || len(points) < maxPoints/2 {
			t.Errorf("%d rounds give %d points", rounds, len(points))
		}
		if !slices.IsSortedFunc(points, func(a, b point) int { return int(a[0] - b[0]) }) {
			t.Errorf("%d rounds give points out of order", rounds)
		}
		for _, i := range []int{0, 77, 301, rounds - 1} {
			if !slices.Contains(points, point{float64(i), history[i].Metrics["loss"]}) {
				t.Errorf("of %d rounds, round %d is lost", rounds, i)
			}
		}
	}
}

func TestOtherMetricsDoNotCrowdOutTheLoss(t *testing.T) {
	metrics := map[string]float64{"loss": 1, "test_loss": 2}
	for i := range 2 * maxCurves {
		metrics[fmt.Sprint("a", i)] = 0
	}
	got := curves([]round.Point{{Metrics: metrics}})
	if len(got) != maxCurves || got[0].Name != "loss" || got[1].Name != "test_loss" {
		t.Errorf("got %v", got)
	}
}

func TestTimelineShowsTheLatestTurnsOfABoundedNumberOfTrainers(t *testing.T) {
	second := func(n int) time.Time { return time.Unix(int64(1000+n), 0) }
	var spans []round.Span
	for r := 1; r <= 20; r++ {
		for w := range 100 {
			spans = append(spans, round.Span{Worker: fmt.Sprintf("w%02d", w), Round: r, Began: second(10 * r), Sent: second(10*r + 6), Arrived: second(10*r + 7)})
		}
	}
	spans[len(spans)-100].Began = time.Time{}
	got := lanes(spans)
	if len(got.Rows) != maxLanes || got.Total != 100 {
		t.Fatalf("%d lanes of %d", len(got.Rows), got.Total)
	}
	want := []turn{{Round: 19, Began: 17, Sent: 11, Arrived: 10}, {Round: 20, Began: 1, Sent: 1}}
	if turns := got.Rows[0].Turns; len(turns) != turnsPerLane || !slices.Equal(turns[turnsPerLane-2:], want) {
		t.Errorf("got %v, want it to end in %v", turns, want)
	}
}

func TestOldJobsGiveWayButNotOneThatRuns(t *testing.T) {
	o := overview{jobs: []jobs.View{{View: scheduler.View{ID: "old", State: scheduler.Running}}}}
	for i := range 1000 {
		o.jobs = append(o.jobs, jobs.View{View: scheduler.View{ID: fmt.Sprint(i), State: scheduler.Succeeded}})
	}
	if got := o.recentJobs(); len(got) != 1+maxEnded || got[0].ID != "old" || got[1].ID != "999" {
		t.Errorf("got %d jobs, from %q and %q", len(got), got[0].ID, got[1].ID)
	}
}

func TestPrometheusReadsTheHostAndItsJobs(t *testing.T) {
	broken := plugin.Info{Name: "bad\xff", Kind: plugin.Validator, Health: plugin.Broken}
	o := overview{
		status: admin.Status{Worker: &admin.WorkerStatus{Total: sdk.Resources{CPU: 8, Memory: 1000}, Free: sdk.Resources{CPU: 5, Memory: 400}}},
		peers:  []network.Peer{{}, {}, {Relayed: true}},
		leases: []admin.Lease{{State: lease.Active}},
		plugins: []plugin.Info{
			broken, broken,
			{Name: "profit", Kind: plugin.Arbiter, Health: plugin.Healthy, Calls: 8, Failures: 2, Latency: 0.5},
		},
		jobs: []jobs.View{{View: scheduler.View{ID: "j0", State: scheduler.Placing}}, {
			View: scheduler.View{
				ID: "j1", Name: "a\"\nb", State: scheduler.Running, Samples: 640, Metrics: map[string]float64{"loss": 0.25},
				Workers: []scheduler.Worker{{Active: true}, {}},
			},
			Training: &train.Training{Rounds: 3, UpdateBytes: 4096, Utilisation: 0.75},
		}},
	}
	w := httptest.NewRecorder()
	metricsHandler(func() overview { return o }).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	lines := strings.Split(w.Body.String(), "\n")
	for _, want := range []string{
		`peers{link="direct"} 2`, `peers{link="relayed"} 1`, `leases{state="active"} 1`, `leases{state="offered"} 0`,
		`worker_cpu_cores{state="free"} 5`, `worker_memory_bytes{state="leased"} 600`,
		`plugin_calls_total{kind="arbiter",name="profit"} 8`, `plugin_failures_total{kind="arbiter",name="profit"} 2`,
		`plugin_call_seconds_total{kind="arbiter",name="profit"} 4`, `plugin_healthy{kind="arbiter",name="profit"} 1`,
		"plugin_healthy{kind=\"validator\",name=\"bad\uFFFD\"} 0", `jobs{state="placing"} 1`,
		`job_state{JOB,state="running"} 1`, `job_state{JOB,state="failed"} 0`, `job_workers{JOB} 1`, `job_samples{JOB} 640`,
		`job_rounds{JOB} 3`, `job_update_bytes{JOB} 4096`, `job_utilisation_ratio{JOB} 0.75`,
		`job_metric{job_id="j1",metric="loss",name="a\"\nb"} 0.25`,
	} {
		if want = "hypha_" + strings.Replace(want, "JOB", `job_id="j1",name="a\"\nb"`, 1); !slices.Contains(lines, want) {
			t.Errorf("no line %s", want)
		}
	}
}

func TestOnlySettingsThatChangedArePlotted(t *testing.T) {
	got := settingCurves([]round.Point{
		{Round: 1, Settings: round.Settings{SamplesPerRound: 64, OuterRate: 1}},
		{Round: 1}, // an evaluation
		{Round: 2, Settings: round.Settings{SamplesPerRound: 64, OuterRate: 1, OuterMomentum: 0.5}},
	})
	if len(got) != 1 || got[0].Name != "setting: outer_momentum" || !slices.Equal(got[0].Points, []point{{1, 0}, {2, 0.5}}) {
		t.Errorf("got %v", got)
	}
}
