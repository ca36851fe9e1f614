package plugin

import (
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
)

// Demands is what an executor's tasks need of their worker.
type Demands struct {
	Prepares bool
	Programs []string // their files
	Lack     string   // completes "the worker ...", if a program is missing
}

// Demands returns those of an executor, as they stand on this machine now.
func (s *Set) Demands(executor string) (d Demands) {
	p, err := s.acquire(Executor, executor)
	if err != nil {
		return d // whoever starts the task hears of it
	}
	defer p.release()
	d.Prepares = p.Prepares
	for _, name := range slices.Sorted(maps.Keys(p.Programs)) {
		if path, err := exec.LookPath(name); err == nil && filepath.IsAbs(path) {
			d.Programs = append(d.Programs, path)
		} else {
			d.Lack = fmt.Sprintf("lacks %s, which the executor %q needs; %s", name, executor, p.Programs[name])
		}
	}
	return d
}
