package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/socket"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/worker/bridge"
	"github.com/hypha-host/hypha/sdk"
)

// A task lives from the renewal that names it until it is replaced or its lease
// ends. That is longer than its process, whose files may still be fetched.
type task struct {
	w         *Worker
	spec      control.Task
	lease     lease.Lease
	ref       control.Ref
	scheduler peer.ID
	dir       string

	ctx     context.Context
	cancel  context.CancelFunc
	stopped chan struct{} // closed once it has no process, and says no more
	gone    chan struct{} // and once its folder is gone too, like those of the tasks before it
	changed wait.Bell
	bridge  atomic.Pointer[bridge.Bridge]
	meter   transfer.Meter
	asked   sync.Map // the digests that it has fetched through the store: true unless of its dataset

	mu      sync.Mutex
	status  control.Status
	port    int
	order   control.Numbered
	ordered wait.Cond
}

// startTask replaces the task of a slot. The caller holds w.mu.
func (w *Worker) startTask(s *slot, spec control.Task) *task {
	t := &task{
		w: w, spec: spec, lease: s.lease, ref: s.ref(), scheduler: s.scheduler(),
		dir:     filepath.Join(w.Dir, fmt.Sprintf("%s-%d", s.lease.ID, spec.ID)),
		stopped: make(chan struct{}), gone: make(chan struct{}), changed: wait.NewBell(),
		status: control.Status{Task: spec.ID, Number: 1, Phase: control.Starting},
	}
	t.ctx, t.cancel = context.WithCancel(w.ctx)
	before, displaced := s.task, s.displaced
	w.running.Go(func() {
		defer close(t.gone)
		if before != nil {
			before.cancel()
			<-before.stopped
			defer func() { <-before.gone }()
		}
		t.live(s, displaced)
	})
	return t
}

// owner is for whom the task's downloads are kept. A submitter's are apart from
// its scheduler's, and from those that it has through any other.
func (t *task) owner() string { return t.lease.Holder.Peer + t.lease.Submitter }

// awaitRoom shows that it is waiting, since an evicted task may drain for longer than its job would let it stall.
func (t *task) awaitRoom(displaced []chan struct{}) error {
	for len(displaced) > 0 {
		select {
		case <-displaced[0]:
			displaced = displaced[1:]
		case <-time.After(time.Second / 2):
			t.update(func(s *control.Status) { s.Waited++ })
		case <-t.ctx.Done():
			return t.ctx.Err()
		}
	}
	return nil
}

func (t *task) live(s *slot, displaced []chan struct{}) {
	var reporting sync.WaitGroup
	reporting.Go(func() { t.report(s) })
	reporting.Go(t.reportDownloads)
	var outputs []control.File
	err := t.awaitRoom(displaced)
	if err == nil {
		outputs, err = t.run()
	}
	t.become(control.Exited, func(s *control.Status) {
		s.Outputs = outputs
		if err != nil {
			_, s.Blameless = errors.AsType[outage](err)
			_, s.Hopeless = errors.AsType[hopeless](err)
			s.Error = err.Error()
		}
	})
	reporting.Wait()
	if b := t.bridge.Swap(nil); b != nil {
		b.Work.Close()
	}
	close(t.stopped)
	if err := removeTree(t.dir); err != nil {
		t.w.Logger.Warn("could not remove a work folder", "error", err)
	}
}

// report tells the scheduler of every change, without waiting for a renewal.
func (t *task) report(s *slot) {
	for t.changed.Wait(t.ctx) {
		t.w.mu.Lock()
		status := t.w.status(s)
		t.w.mu.Unlock()
		control.Report.Notify(t.w.Calls, t.scheduler, status)
		wait.Sleep(t.ctx, control.Pause(len(status.Report)))
	}
}

func (t *task) update(change func(*control.Status)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// What a task says while it is being stopped would read as its own failure.
	if t.ctx.Err() == nil {
		change(&t.status)
		t.status.Number++
		t.changed.Ring()
	}
}

// become is the one place where a task's phase changes, together with what
// comes with it. The phase never goes back.
func (t *task) become(p control.Phase, with func(*control.Status)) {
	t.update(func(s *control.Status) {
		if slices.Index(control.Phases, p) > slices.Index(control.Phases, s.Phase) {
			s.Phase = p
			with(s)
		}
	})
}

func (t *task) snapshot() control.Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	status := t.status
	status.Order, status.Moved, status.Left = t.order.Number, t.meter.Moved.Load(), t.meter.Left.Load()
	status.Uplink, status.Relayed = t.w.Transfer.Uplink()
	if t.spec.Input != nil {
		status.Input = t.spec.Input.Path
	}
	return status
}

// An outage is a failure of a task's surroundings, and a hopeless one that of its job.
type (
	outage   struct{ error }
	hopeless struct{ error }
)

func (t *task) run() ([]control.File, error) {
	terms := t.lease.Terms[0]
	how, err := t.w.Grants.launch(terms.Executor, t.spec)
	if err != nil {
		return nil, err
	}
	b, err := t.makeWorkFolder(how.env)
	if err != nil {
		return nil, err
	}
	given := sdk.Task{
		ID: filepath.Base(t.dir), Job: t.lease.Job, Name: t.lease.Name, Role: terms.Role,
		Resources: terms.Resources, Devices: t.lease.Devices, Settings: how.settings,
		Scheduler: t.lease.Holder.Peer, Dataset: t.spec.Dataset, WorkDir: b.Work.Name(),
	}
	var refusal string
	if given.Private, refusal = t.w.privateFolder(t.spec.Private, t.lease.Holder.Peer, t.lease.User()); refusal != "" {
		return nil, errors.New("the worker " + refusal)
	}
	log := newLog(t, how.secrets)
	defer log.close()
	options := plugin.TaskOptions{
		Stdout: log.stdout, Stderr: log.stderr, Env: how.env,
		ReadPaths: t.w.Grants.Paths, Trusted: t.w.Grants.Own,
	}
	defer t.equip(how.plugin, &given, &options)()
	if t.spec.Input != nil {
		given.Input = t.spec.Input.Path
		stdout, err := b.Work.Create(filepath.Join(outputDir, "stdout"))
		if err != nil {
			return nil, err
		}
		defer stdout.Close()
		options.Stdout = io.MultiWriter(stdout, log.stdout)
	}
	if terms.Role == sdk.RoleReplica {
		if given.Port, err = freePort(); err != nil {
			return nil, err
		}
	}
	if err := t.execute(how.plugin, given, options, b); err != nil {
		if err = errors.New(how.secrets.Replace(err.Error()) + log.ending()); b.Outage() {
			err = outage{err}
		}
		return nil, err
	}
	if !t.spec.Packs && terms.Role != sdk.RoleTask {
		return nil, nil
	}
	return collect(b, t.spec.Packs, log.stderr)
}

// makeWorkFolder makes the work folder, and puts the job's files in it.
func (t *task) makeWorkFolder(env []string) (*bridge.Bridge, error) {
	work, private := filepath.Join(t.dir, "work"), filepath.Join(t.dir, "bridge")
	if err := errors.Join(os.MkdirAll(filepath.Join(work, outputDir), 0o700), os.Mkdir(private, 0o700)); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(work)
	if err != nil {
		return nil, err
	}
	b := bridge.New(bridge.Config{
		Job: t, Dataset: t.spec.Dataset, Work: root, Private: private, Disk: t.w.Grants.Disk,
		Hosts: t.w.Grants.Hosts, Hub: os.Getenv("HF_ENDPOINT"), Token: lookup(env, "HF_TOKEN"),
		Blobs: t.w.Blobs, Owner: t.owner(), Meter: &t.meter,
	})
	t.bridge.Store(b)
	files := t.spec.Files
	if t.spec.Input != nil {
		files = append(files[:len(files):len(files)], *t.spec.Input)
	}
	room := t.w.Grants.Disk
	for _, file := range files {
		if room -= max(file.Blob.Size, 0); t.w.Grants.Disk > 0 && room < 0 {
			return nil, fmt.Errorf("the job's files are larger than this worker's task_disk, %d bytes", t.w.Grants.Disk)
		}
		mode := fs.FileMode(0o644)
		if file.Executable {
			mode = 0o755
		}
		var fetching error
		_, err := b.Create(file.Path, mode, func(f *os.File) error {
			fetching = t.FetchBlob(t.ctx, file.Blob, f)
			return fetching
		})
		if _, disk := errors.AsType[*fs.PathError](fetching); fetching != nil && !disk {
			return nil, outage{fmt.Errorf("could not fetch its input: %w", err)}
		} else if err != nil {
			return nil, err
		}
	}
	return b, t.setModes(root)
}

// setModes makes the job's folders, and gives them and its files their
// permissions, whatever this host's umask. It leaves the task able to read them.
func (t *task) setModes(work *os.Root) (err error) {
	for _, folder := range t.spec.Folders {
		err = cmp.Or(err, work.MkdirAll(folder.Path, 0o755))
	}
	for _, file := range t.spec.Files {
		if file.Mode != 0 {
			err = cmp.Or(err, work.Chmod(file.Path, file.Mode.Perm()|0o400))
		}
	}
	for _, folder := range t.spec.Folders {
		if name := filepath.Clean(folder.Path); name != "." && name != outputDir {
			err = cmp.Or(err, work.Chmod(name, folder.Mode.Perm()|0o500))
		}
	}
	return err
}

// execute runs the task's process, with its bridge, until the tree is gone.
func (t *task) execute(executor string, given sdk.Task, options plugin.TaskOptions, b *bridge.Bridge) error {
	var process plugin.Running
	started := make(chan struct{})
	var server *socket.Server
	if t.w.InProcess {
		server = socket.ServeInProcess(b)
		options.Transport = server.Transport()
	} else {
		var err error
		server, err = socket.Serve(filepath.Join(t.dir, "bridge.sock"), b, func(pid int) bool {
			<-started
			return process != nil && process.Owns(pid)
		})
		if err != nil {
			return err
		}
	}
	defer server.Close()
	given.Socket = server.Path

	running, err := t.w.Plugins.StartTask(t.w.Launcher, executor, given, options)
	if err == nil {
		process = running
	}
	close(started)
	if err != nil {
		return err
	}
	defer context.AfterFunc(t.ctx, process.Stop)()
	t.become(control.Running, func(*control.Status) {})
	if given.Port != 0 {
		ctx, cancel := context.WithCancel(t.ctx)
		var probing sync.WaitGroup
		probing.Go(func() { t.awaitReady(ctx, given.Port) })
		defer probing.Wait()
		defer cancel()
	}
	return process.Wait()
}

func lookup(env []string, name string) (value string) {
	for _, entry := range env {
		if rest, ok := strings.CutPrefix(entry, name+"="); ok {
			value = rest
		}
	}
	return value
}
