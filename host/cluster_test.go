package host

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/executors/aggregate"
	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/plugins/norm"
	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

var showLogs = flag.Bool("hostlogs", false, "print the logs of simulated hosts")

// A cluster is whole hosts in one process, on a simulated network and clock.
// Their protocols, aggregators and codecs are the real ones. Their trainers
// sleep in place of computing.
type cluster struct {
	t          testing.TB
	sim        *nettest.Sim // nil for loopback and the real clock
	link       nettest.Link // of each new host
	gateway    *node
	nodes      []*node
	weights    int  // in the model
	pretrained bool // all trainers start from the same ones
}

type node struct {
	*Host
	cfg    Config
	number int
	link   nettest.Link

	batch atomic.Int64 // how long a batch takes
	// hook, if set, is called at each batch.
	hook atomic.Pointer[func(ctx context.Context, weights []float32) error]
	// command is what its tasks of a run job do.
	command func(context.Context, sdk.Task) error

	mu      sync.Mutex
	running int
	busy    time.Duration
	first   time.Time // when its first batch began
	last    time.Time // when its last one ended
	history []float64 // Progress at each batch
}

func simulate(t *testing.T, test func(*testing.T, *cluster)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(t, newCluster(t, nettest.Link{})) })
}

func newCluster(t testing.TB, link nettest.Link) *cluster {
	c := &cluster{t: t, sim: nettest.NewSim(t), link: link, weights: 1024}
	c.gateway = c.add("gateway")
	return c
}

func (c *cluster) add(role string, changes ...func(*node)) *node {
	n := &node{number: len(c.nodes), link: c.link}
	n.batch.Store(int64(100 * time.Millisecond))
	n.cfg = Config{
		StateDir: c.t.TempDir(), Roles: []string{role}, InProcess: true, CPU: 2, Memory: 4 << 30,
		Stock: []sdk.Plugin{cheapest.Plugin(), profit.Plugin(), norm.Plugin(), aggregate.Plugin(), stockPlugin("sleeper", "executor", sleeper{c, n})},
	}
	if c.gateway != nil {
		n.cfg.Peers = c.gateway.Addrs()
	}
	if *showLogs {
		n.cfg.Logger = slog.New(slog.NewTextHandler(os.Stderr, nil)).With("host", n.number)
	}
	for _, change := range changes {
		change(n)
	}
	c.nodes = append(c.nodes, n)
	c.start(n)
	return n
}

// start starts a host, or starts it again on the same state.
func (c *cluster) start(n *node) {
	if c.sim != nil {
		n.cfg.Libp2p = c.sim.Options(n.number, n.link)
	}
	h, err := Start(context.Background(), n.cfg)
	require.NoError(c.t, err)
	n.Host = h
	c.t.Cleanup(func() { require.NoError(c.t, h.Close()) })
}

// kill stops a host without a word to its peers.
func (c *cluster) kill(n *node) {
	c.sim.Cut(n.number)
	require.NoError(c.t, n.Close())
}

func (c *cluster) workers(count int, changes ...func(*node)) (workers []*node) {
	for range count {
		workers = append(workers, c.add("worker", changes...))
	}
	return workers
}

func price(p float64) func(*node) { return func(n *node) { n.cfg.Price = p } }

func batchTime(d time.Duration) func(*node) { return func(n *node) { n.batch.Store(int64(d)) } }

// aggregatorOnly makes a worker too small to train, and the cheapest to aggregate.
func aggregatorOnly(n *node) { n.cfg.CPU, n.cfg.Price = 0.5, 0 }

// data adds a data node with the dataset "rows", whose rows hold their numbers.
func (c *cluster) data(slices, rows int) *node {
	root := c.t.TempDir()
	require.NoError(c.t, os.Mkdir(filepath.Join(root, "rows"), 0o700))
	for s := range slices {
		f, err := os.Create(filepath.Join(root, "rows", fmt.Sprintf("part-%03d.safetensors", s)))
		require.NoError(c.t, err)
		w, err := safetensors.NewWriter(f, []safetensors.Info{{Name: "inputs", DType: "I32", Shape: []int{rows}}}, nil)
		require.NoError(c.t, err)
		numbers := make([]int32, rows)
		for i := range numbers {
			numbers[i] = int32(s*rows + i)
		}
		require.NoError(c.t, binary.Write(w, binary.LittleEndian, numbers))
		require.NoError(c.t, w.Close())
		require.NoError(c.t, f.Close())
	}
	return c.add("data", func(n *node) { n.cfg.Datasets = root })
}

func stockPlugin(name, kind string, impl any) sdk.Plugin {
	manifest, _ := json.Marshal(map[string]any{"name": name, "kind": kind, "sdk": 1, "runtime": "process"})
	return sdk.Plugin{Manifest: manifest, New: func() any { return impl }}
}

// sleeper is the executor of simulated workers.
type sleeper struct {
	c *cluster
	n *node
}

func (sleeper) Capabilities() (sdk.Capabilities, error) { return sdk.Capabilities{}, nil }

func (s sleeper) Run(ctx context.Context, task sdk.Task) error {
	n := s.n
	n.locked(func() { n.running++ })
	defer n.locked(func() { n.running-- })
	if task.Role == sdk.RoleTrainer {
		return diloco.Train(ctx, task, func(bridge.Training) (diloco.Model, error) { return s.model(ctx), nil })
	}
	if n.command != nil {
		return n.command(ctx, task)
	}
	<-ctx.Done()
	return ctx.Err()
}

// model starts from weights of the node's own, 1000 times its number, and adds 1
// to the first of them in each batch. Batches vary by 10%.
func (s sleeper) model(ctx context.Context) diloco.Model {
	n, weights := s.n, make([]float32, s.c.weights)
	for i := range weights {
		if !s.c.pretrained {
			weights[i] = float32(1000 * n.number)
		}
	}
	jitter := rand.New(rand.NewPCG(uint64(n.number), 0))
	return diloco.Model{
		Tensors: []diloco.Tensor{{Name: "w", Shape: []int{len(weights)}, Values: weights}},
		Step: func(b diloco.Batch) (diloco.Metrics, error) {
			if hook := n.hook.Load(); hook != nil {
				if err := (*hook)(ctx, weights); err != nil {
					return nil, err
				}
			}
			began := time.Now()
			select {
			case <-time.After(time.Duration(float64(n.batch.Load()) * (0.9 + 0.2*jitter.Float64()))):
			case <-ctx.Done():
				return nil, ctx.Err()
			}
			weights[0]++
			// Equal deltas share a digest and are fetched once, which would flatter the links.
			for i := 2; i < len(weights); i += 256 {
				weights[i] += float32(n.number)
			}
			n.locked(func() {
				if n.first.IsZero() {
					n.first = began
				}
				n.last, n.busy, n.history = time.Now(), n.busy+time.Since(began), append(n.history, b.Progress)
			})
			return diloco.Metrics{"loss": 1 - b.Progress}, nil
		},
	}
}

func (n *node) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

func (n *node) tasks() (running int) {
	n.locked(func() { running = n.running })
	return running
}

func (n *node) onBatch(hook func(ctx context.Context, weights []float32) error) { n.hook.Store(&hook) }

// A job is one that a cluster's scheduler runs.
type job struct {
	c         *cluster
	scheduler *node
	id        string
}

// train submits a training job on "rows", with batches of 10. Each argument
// holds more lines of the table that it is named after.
func (c *cluster) train(on *node, workers, train string) job {
	return c.submit(on, trainingJob(workers, train))
}

func trainingJob(workers, train string) string {
	return "kind = 'train'\n[data]\ndataset = 'rows'\nbatch_size = 10\n[workers]\nexecutor = 'sleeper'\n" + workers + "\n[train]\n" + train
}

func (c *cluster) run(on *node, workers string) job {
	return c.submit(on, "kind = 'run'\n[workers]\nexecutor = 'sleeper'\n"+workers)
}

func (c *cluster) submit(on *node, text string) job {
	spec, err := jobfile.Parse("test.toml", []byte(text), 0)
	require.NoError(c.t, err)
	view, err := jobs.Submit(on.api.Scheduler, jobs.Submission{Job: spec})
	require.NoError(c.t, err)
	return job{c, on, view.ID}
}

func (j job) view() jobs.View {
	view, err := jobs.As[jobs.View](j.scheduler.api.Scheduler.Show(j.id, false))
	require.NoError(j.c.t, err)
	return view
}

func (j job) log() (text string) {
	page, err := j.scheduler.api.Scheduler.Logs(j.id, 0)
	require.NoError(j.c.t, err)
	for _, e := range page.Entries {
		text += e.Text + "\n"
	}
	return text
}

func (j job) await(what string, holds func(jobs.View) bool) jobs.View {
	j.c.t.Helper()
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		view := j.view()
		if holds(view) {
			return view
		}
		if view.State.Ended() || time.Since(start) > 30*time.Minute {
			j.c.t.Fatalf("the job never %s: %+v %+v\n%s", what, view, view.Training, j.log())
		}
	}
}

func (j job) reaches(state scheduler.State) jobs.View {
	j.c.t.Helper()
	return j.await("was "+string(state), func(v jobs.View) bool { return v.State == state })
}

func (j job) round(n int) jobs.View {
	j.c.t.Helper()
	return j.await(fmt.Sprint("got to round ", n), func(v jobs.View) bool { return v.Training != nil && v.Rounds >= n })
}

func (j job) waits() string {
	j.c.t.Helper()
	return j.await("said why it waits", func(v jobs.View) bool { return v.Reason != "" }).Reason
}

// counts waits for success, with every sample credited to some worker.
func (j job) counts(samples int64) jobs.View {
	j.c.t.Helper()
	view := j.reaches(scheduler.Succeeded)
	var credited int64
	for _, w := range view.Workers {
		credited += w.Samples
	}
	require.Equal(j.c.t, []int64{samples, samples}, []int64{view.Samples, credited})
	return view
}

// holders returns the nodes that hold a role in the job.
func (j job) holders(role sdk.Role) (nodes []*node) {
	view := j.view()
	for _, n := range j.c.nodes {
		for _, w := range view.Workers {
			if w.Role == role && (w.Active || view.State.Ended()) && w.PeerID == n.ID().String() {
				nodes = append(nodes, n)
			}
		}
	}
	return nodes
}

func samplesOf(view jobs.View, n *node) (samples int64) {
	for _, w := range view.Workers {
		if w.PeerID == n.ID().String() {
			samples += w.Samples
		}
	}
	return samples
}

// finalWeights returns the first two weights of the finished model.
func finalWeights(t testing.TB, view jobs.View) (weights [2]float32) {
	f, err := safetensors.Open(view.Checkpoint)
	require.NoError(t, err)
	defer f.Close()
	_, data, err := f.Tensor("w")
	require.NoError(t, err)
	require.NoError(t, binary.Read(data, binary.LittleEndian, &weights))
	return weights
}

// simulateAs is simulate for one of a test's cases.
func simulateAs(t *testing.T, name any, test func(*testing.T, *cluster)) {
	t.Run(fmt.Sprint(name), func(t *testing.T) { simulate(t, test) })
}
