package simulation

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

// A scenario plays one file of testdata, whose README lists the commands.
type scenario struct {
	*world
	t     *testing.T
	job   *job
	names map[string]*worker
	heard int // lines of the story that "until" has passed
}

func TestScenarios(t *testing.T) {
	files, _ := filepath.Glob("testdata/*.txt")
	if len(files) == 0 {
		t.Fatal("found no scenarios")
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txt"), func(t *testing.T) {
			text, err := os.ReadFile(file)
			must(err)
			s := &scenario{world: newWorld(1), t: t, names: map[string]*worker{}}
			for i, line := range strings.Split(string(text), "\n") {
				if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
					if s.play(words[0], words[1:]); s.violation != nil {
						t.Fatalf("%s:%d: %v\n%s", file, i+1, s.violation, strings.Join(s.story, "\n"))
					}
				}
			}
			t.Log("\n" + strings.Join(s.story, "\n"))
		})
	}
}

func (s *scenario) play(command string, args []string) {
	switch command {
	case "worker":
		s.names[args[0]] = s.addWorker(map[string]float64{"trains": 1, "aggregates": 0.25, "does": 1.25}[args[1]])
		w := s.names[args[0]]
		delete(s.hosts, w.name)
		w.name, w.price, s.hosts[args[0]] = args[0], map[string]float64{"trains": 1}[args[1]], w.host
	case "links":
		mbits, err := strconv.ParseFloat(args[0], 64)
		must(err)
		s.bytes = mbits * 1e6 / 8
	case "job":
		s.submit(args)
	case "until":
		if !s.runUntil(10*time.Minute, func() bool { return s.hears(strings.Join(args, " ")) }) {
			s.violate("that never happened")
		}
	case "never":
		if slices.ContainsFunc(s.story, func(line string) bool { return strings.Contains(line, strings.Join(args, " ")) }) {
			s.violate("that did happen")
		}
	case "wait":
		d, err := time.ParseDuration(args[0])
		must(err)
		s.runUntil(d, never)
	case "finish":
		s.finish(10 * time.Minute)
	case "heal":
		s.cuts = nil
	case "submit":
		rigidJob(s.world, 1, 1).start()
	case "restart":
		s.job.kill()
		s.job.start()
	case "isolate":
		c := &cut{map[*host]bool{s.hosts[args[0]]: true}, map[*host]bool{}}
		for name, h := range s.hosts {
			c.right[h] = name != args[0]
		}
		s.cuts = append(s.cuts, c)
	default:
		s.strike(command, s.names[args[0]])
	}
}

func (s *scenario) submit(args []string) {
	keys := map[string]int{"trainers": 2, "min": 1, "rounds": 8, "retries": 2, "patience": 120, "spread": 0}
	for _, arg := range args {
		key, value, _ := strings.Cut(arg, "=")
		n, err := strconv.Atoi(value)
		if _, known := keys[key]; !known || err != nil {
			s.t.Fatalf("a job has no %s", arg)
		}
		keys[key] = n
	}
	s.job = rigidJob(s.world, keys["trainers"], keys["rounds"])
	s.job.cfg.MinTrainers, s.job.retries, s.job.cfg.Training.BatchSize = keys["min"], keys["retries"], 10
	s.job.patience, s.job.cfg.Auto.Aggregators = time.Duration(keys["patience"])*time.Second, keys["spread"] > 0
	s.job.blameless = time.Hour
	s.job.start()
}

func (s *scenario) strike(how string, w *worker) {
	var t *task
	for _, slot := range w.slots {
		if t == nil || slot.Terms[0].Role == sdk.RoleTrainer {
			t = slot.task
		}
	}
	switch how {
	case "kill":
		w.kill()
	case "drain":
		w.drain(time.Minute, func() {})
	case "crash":
		t.exit()
	case "hang":
		t.hung = true
	case "wake":
		t.hung = false
		t.wake()
	case "spoil":
		t.spoil = 1000
	default:
		s.t.Fatalf("there is no command %q", how)
	}
}

func (s *scenario) hears(text string) bool {
	for s.heard < len(s.story) {
		if s.heard++; strings.Contains(s.story[s.heard-1], text) {
			return true
		}
	}
	return false
}
