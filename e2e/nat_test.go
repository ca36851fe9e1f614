//go:build linux && (full || soak)

package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// A machine is a namespace with a state folder.
type machine struct {
	namespace
	state string
	host  *exec.Cmd
}

func (ns namespace) machine() *machine { return &machine{namespace: ns, state: ns.t.TempDir()} }

func (m *machine) hyphaCommand(args ...string) *exec.Cmd {
	return m.command(slices.Concat([]string{binary(m.t), "--state", m.state}, args)...)
}

// hypha runs a command, and returns its standard output.
func (m *machine) hypha(args ...string) string {
	m.t.Helper()
	return strings.TrimSpace(string(outputOf(m.t, m.hyphaCommand(args...))))
}

func (m *machine) query(v any, args ...string) {
	m.t.Helper()
	if err := json.Unmarshal([]byte(m.hypha(append(args, "--json")...)), v); err != nil {
		m.t.Fatal(err)
	}
}

// start runs a host until the test ends, and returns its peer id.
func (m *machine) start(args ...string) string {
	m.t.Helper()
	var log strings.Builder
	m.host = m.hyphaCommand(append([]string{"host", "--json"}, args...)...)
	m.host.Stderr, m.host.WaitDelay = &log, 5*time.Second
	welcome, _ := m.host.StdoutPipe() // this fails only after Start
	if err := m.host.Start(); err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(func() {
		m.kill()
		if m.t.Failed() {
			m.t.Logf("host %v:\n%s", args, &log)
		}
	})
	var status struct {
		PeerID string `json:"peer_id"`
	}
	if err := json.NewDecoder(welcome).Decode(&status); err != nil {
		m.t.Fatalf("the host did not start: %v", err)
	}
	return status.PeerID
}

func (m *machine) kill() {
	_ = m.host.Process.Kill() // it may be dead already
	_ = m.host.Wait()
}

// route returns the address at which m is connected to a peer, if it is.
func (m *machine) route(peerID string) string {
	var peers []struct {
		PeerID string `json:"peer_id"`
		Addr   string
	}
	m.query(&peers, "peers")
	for _, p := range peers {
		if p.PeerID == peerID {
			return p.Addr
		}
	}
	return ""
}

func (l *lab) await(what string, holds func() bool) {
	l.t.Helper()
	for deadline := time.Now().Add(5 * time.Minute); !holds(); time.Sleep(200 * time.Millisecond) {
		if time.Now().After(deadline) {
			l.t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// A natRun is a training job on two workers, each behind a NAT of its own.
type natRun struct {
	*lab
	scheduler *machine
	gateways  map[string]*machine // by peer id
	homes     [2]home
	workers   [2]*machine
	workerIDs [2]string
	job       string
}

const natRows = 64

// startNATRun sets the network up as its users would, with no config file.
func startNATRun(t *testing.T, nat string) *natRun {
	r := &natRun{lab: newLab(t), gateways: map[string]*machine{}}
	founder := r.public().machine()
	founder.hypha("net", "init")
	token := founder.hypha("net", "invite", "--uses", "3")
	r.gateways[founder.start("--roles", "gateway")] = founder
	second := r.public().machine()
	r.gateways[second.start("--join", founder.hypha("net", "invite", "--roles", "gateway"))] = second
	for i := range r.workers {
		r.homes[i] = r.home(nat)
		r.workers[i] = r.homes[i].machine()
		r.workerIDs[i] = r.workers[i].start("--join", token, "--roles", "worker", "--cpu", "4", "--memory", "16GiB")
	}

	r.scheduler = r.public().machine()
	table, random := "x,y,label\n", rand.New(rand.NewPCG(1, 2))
	for range natRows {
		x, y := random.Float64(), random.Float64()
		table += fmt.Sprintf("%f,%f,%v\n", x, y, x > y)
	}
	datasets := t.TempDir()
	r.scheduler.hypha("data", "prepare", r.file("points.csv", table), "--label", "label", "--out", filepath.Join(datasets, "points"))
	r.scheduler.start("--join", token, "--roles", "scheduler,data", "--datasets", datasets)
	return r
}

func (r *natRun) file(name, text string) string {
	path := filepath.Join(r.t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		r.t.Fatal(err)
	}
	return path
}

// submit starts training two hidden layers of the given width, a round an epoch.
func (r *natRun) submit(width, epochs int) {
	var job struct{ ID string }
	r.scheduler.query(&job, "job", "run", "--detach", r.file("job.toml", fmt.Sprintf(`kind = "train"
		workers = { executor = "mlp", count = 2, memory = "4GiB", patience = "20s" }
		executor = { hidden = [%d, %[1]d] }
		data = { dataset = "points", batch_size = 16, epochs = %d }
		train = { samples_per_round = %d }`, width, epochs, natRows)))
	r.job = job.ID
}

type natProgress struct {
	State, Reason, Checkpoint string
	Rounds, Samples           int
}

func (r *natRun) progress() (p natProgress) {
	r.scheduler.query(&p, "job", "show", r.job)
	if p.State == "failed" {
		r.t.Fatalf("the job failed: %s", p.Reason)
	}
	return p
}

// awaitRounds waits until training has passed the furthest that it had come.
func (r *natRun) awaitRounds(when string) {
	r.t.Helper()
	goal := r.progress().Rounds + 3
	r.await("rounds close "+when, func() bool { return r.progress().Rounds >= goal })
}

// between returns the address by which the workers are connected.
func (r *natRun) between() string { return r.workers[0].route(r.workerIDs[1]) }

// trainAcrossNATs trains to the end, by each route that NATs allow.
func trainAcrossNATs(t *testing.T, width int, minimumSize int64) {
	for name, nat := range map[string]string{"punched": coneNAT, "relayed": symmetricNAT} {
		t.Run(name, func(t *testing.T) {
			const epochs = 3
			r := startNATRun(t, nat)
			r.submit(width, epochs)
			r.await("the job succeeds", func() bool { return r.progress().State == "succeeded" })
			p := r.progress()
			if model, err := os.Stat(p.Checkpoint); err != nil || model.Size() < minimumSize || p.Samples != epochs*natRows {
				t.Errorf("got %+v, and the checkpoint %v, %v", p, model, err)
			}
			r.await("the workers are "+name, func() bool {
				addr := r.between()
				return addr != "" && strings.Contains(addr, "/p2p-circuit") == (nat == symmetricNAT)
			})
			r.workers[0].hypha("doctor")
		})
	}
}

func TestWorkersBehindNATsTrain(t *testing.T) { trainAcrossNATs(t, 1000, 4e6) }

func TestRelayedTrainingOutlivesAGatewayAndAPartition(t *testing.T) {
	r := startNATRun(t, symmetricNAT)
	r.submit(100, 100_000)
	r.awaitRounds("at first")

	relay := r.between()
	for id, gateway := range r.gateways {
		if strings.Contains(relay, id) {
			gateway.kill()
		}
	}
	r.await("the other gateway relays", func() bool { return !slices.Contains([]string{"", relay}, r.between()) })
	r.awaitRounds("without the first gateway")

	heal := r.homes[1].partition()
	r.await("the isolated worker's leases end", func() bool {
		var leases []any
		r.workers[1].query(&leases, "leases")
		return len(leases) == 0
	})
	heal()
	r.await("it is leased again", func() bool {
		var leases []any
		r.workers[1].query(&leases, "leases")
		return len(leases) > 0
	})
	r.awaitRounds("after the partition")
}

func TestThirtyHostsJoinFromOneAddress(t *testing.T) {
	l := newLab(t)
	founder := l.public().machine()
	founder.hypha("net", "init")
	token := founder.hypha("net", "invite", "--uses", "30", "--roles", "data")
	founder.start()
	classroom := l.home(coneNAT)
	for range 30 {
		classroom.machine().start("--join", token)
	}
	l.await("all are connected", func() bool {
		var peers []any
		founder.query(&peers, "peers")
		return len(peers) == 30
	})
}

func TestEarlyNewcomerLeavesTheFounderItsPort(t *testing.T) {
	l := newLab(t)
	ns := l.public()
	founder := ns.machine()
	founder.hypha("net", "init")
	newcomer := ns.machine().hyphaCommand("host", "--roles", "data", "--join", founder.hypha("net", "invite"))
	log, _ := newcomer.StderrPipe() // this fails only after Start
	if err := newcomer.Start(); err != nil {
		t.Fatal(err)
	}
	defer (&machine{host: newcomer}).kill()
	if line, _ := bufio.NewReader(log).ReadString('\n'); !strings.Contains(line, "will keep trying") {
		t.Fatalf("the newcomer said %q", line)
	}
	founder.start("--roles", "gateway")
	l.await("it has joined", func() bool {
		var peers []any
		founder.query(&peers, "peers")
		return len(peers) == 1
	})
}
